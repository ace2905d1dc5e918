"""Frailty distributions and penalties."""
