"""What a user writes: the case file, its formulas and its tables."""
