"""The caller's tables and columns, as values that a formula works on."""
