"""Result files and saved state."""
