"""The result of `prevalence`: its tables, notes and figures."""
