"""The solvers, a folder each, and what they share."""
