"""The registry's own cases: their dates, groups and vital status."""
