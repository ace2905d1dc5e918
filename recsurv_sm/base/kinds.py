"""Where each kind of stored object is defined.

A file names a kind, never a module, so loading imports nothing but these. Keep them sorted.
"""

HOMES = {
    "compoisson": "counts.results",
    "compoisson_model": "counts.model",
    "count_fit": "counts.solver.fit",
    "count_sample": "counts.sample",
    "covariance": "results.covariance",
    "covariance_options": "results.covariance",
    "cox": "cox.results",
    "cox_fit": "cox.solver.estimates",
    "cox_penalties": "cox.solver.estimates",
    "design": "formula.design",
    "design_spec": "formula.spec",
    "description": "results.description",
    "episode_mice": "imputation.results",
    "episode_report": "episodes.building.report",
    "episode_spec": "imputation.spec",
    "groups": "formula.parts",
    "penalised_columns": "formula.parts",
    "imputations": "imputation.completed",
    "marginal_effects": "counts.margins",
    "pooled": "imputation.pooled.results",
    "pooled_cox": "imputation.pooled.cox",
    "subject_columns": "episodes.subjects",
    "random_term": "formula.parts",
    "spline_basis": "formula.functions.penalised",
    "surv": "formula.parts",
    "time_term": "formula.parts",
}
