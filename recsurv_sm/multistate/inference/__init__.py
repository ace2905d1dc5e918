"""What follows from a fit on arrays: checks, tests, posteriors and predictions."""
