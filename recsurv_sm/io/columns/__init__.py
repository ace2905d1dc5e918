"""Finding the table among cells, and deciding what each column holds."""
