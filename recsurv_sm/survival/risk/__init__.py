"""Risk sets, and sums over them."""
