"""Where each kind of stored object is defined.

A file names a kind, never a module, so loading imports nothing but these. Keep them sorted.
"""

HOMES = {
    "compoisson": "counts.results",
    "count_covariance": "counts.solver.covariance",
    "count_fit": "counts.solver.fit",
    "count_sample": "counts.sample",
    "cox": "cox.results",
    "episode_mice": "imputation.results",
    "episode_spec": "imputation.spec",
    "pooled": "imputation.pooled.pooling",
}
