"""Building (start, stop] rows from tables of subjects and dates."""
