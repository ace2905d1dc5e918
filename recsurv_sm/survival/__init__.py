"""Survival curves and mean functions, and the pieces that every hazard model uses."""
