"""The grammar of a formula, and its evaluation."""
