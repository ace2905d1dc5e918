"""Hazards, survival and expected episodes from a Cox fit."""
