"""Compiled loops, threads and workers."""
