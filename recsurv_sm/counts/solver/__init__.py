"""Maximum-likelihood COM-Poisson regression on arrays."""
