"""The exact partial likelihood for tied events."""
