"""A formula's variables, evaluated on every row of a table."""
