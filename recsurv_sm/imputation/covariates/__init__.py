"""Imputing missing covariates."""
