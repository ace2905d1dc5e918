"""Subjects and their episodes: the order of rows, and what is known of the past."""
