"""The parts from which `results.tables` makes a summary's tables. Nothing heavy is imported."""
