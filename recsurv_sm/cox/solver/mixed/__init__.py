"""Fitting several penalised terms at once: random intercepts, splines and ridges."""
