"""Terms that are more than columns: random effects, penalties, ``tt()`` and ``terminal()``."""
