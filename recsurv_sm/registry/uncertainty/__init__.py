"""Intervals and tests for prevalence."""
