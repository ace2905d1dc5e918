"""The expected number of episodes, when the hazard depends on the episodes so far."""
