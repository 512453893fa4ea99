"""The singular value problem of a span."""
