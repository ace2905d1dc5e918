"""Numerical methods that know nothing of any model."""
