"""What every result shares: labelled estimates, Wald tests, Rubin's rules and tables."""
