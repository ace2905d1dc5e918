"""What to say of the options that users of rprev are likely to pass.

Each table is an ``advice`` for `checks_options`. Its keys are in lower case, with _ for R's dot.
"""

from __future__ import annotations

from recsurv_sm.base.advice import ANY_MODEL

_ROWS = {
    "weights": "Weights are not supported: each row is one case.",
    "subset": ANY_MODEL["subset"],
}
_LIFE_TABLE = dict.fromkeys(("daily_survival", "population_data", "ratetable"), "Pass life_table=.")
INCIDENCE = {
    **_ROWS,
    **dict.fromkeys(("start", "start_date"), "Pass registry_start_date=."),
    **dict.fromkeys(("end", "end_date"), "Pass registry_end_date=."),
    **dict.fromkeys(("df", "smooth"), "A smooth rate is not supported. Pass trend= or season=."),
    "population_size": "That is not supported here: rates are cases a year. See prevalence().",
}
PREVALENCE = {
    **_ROWS,
    **_LIFE_TABLE,
    "precision": "That is not supported. Round the result, as in result.estimates.round(2).",
    "alpha": "Pass level=, which is 0.95 for 95% intervals.",
    "index_date": "Pass index=.",
    "years": "Pass num_years_to_estimate=.",
    "cure": "Pass cure_time= in days, or surv_model=survreg(..., cure='mixture').",
    **dict.fromkeys(("form", "formula"), "Pass inc_formula= and surv_formula=."),
    **dict.fromkeys(
        ("trend", "season", "earlier_counts"),
        "Give it to fit_incidence(), and pass that as inc_model.",
    ),
    **dict.fromkeys(("knots", "link", "latency"), "Give it to survreg(); pass that as surv_model."),
}
