"""Residuals and tests of a Cox fit."""
