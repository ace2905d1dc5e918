"""Parametric survival models, and life tables."""
