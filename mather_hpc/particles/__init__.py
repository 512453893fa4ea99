"""The particle test of a moving set."""
