"""Tables and notes for random terms, splines and ridges."""
