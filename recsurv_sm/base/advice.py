"""What to say of the options that users of R and statsmodels are likely to pass to our models.

Each table is an ``advice`` for `checks_options`. Its keys are in lower case, with _ for R's dot.
"""

from __future__ import annotations

_SUBSET = "That is not supported. Select the rows first, as in data[data.age > 50]."
_TOLERANCE = "That is not supported: the tolerances are fixed. maxiter= limits the iterations."
_NOT_NEEDED = "That is not supported, and not needed: a result keeps its data."
_IN_SURV = "Write the times and the status in the formula, as in Surv(time, status) ~ x."
_ALPHA = "Pass alpha=, which is 0.05 for 95% intervals."

INTERVALS = dict.fromkeys(("level", "conf_level", "conf_int", "ci"), _ALPHA)
SUMMARY = INTERVALS | {
    "exp": "For ratios, use summary_frame(exponentiate=True).",
    "digits": "That is not supported. Round summary_frame(), or use regression_table(decimals=).",
}
ANY_MODEL = {
    "subset": _SUBSET,
    "na_action": "Pass missing=.",
    "na_rm": "Pass missing=.",
    "contrasts": 'Set them in the formula, as in relevel(factor(g), ref="b").',
    **dict.fromkeys(("eps", "tol", "toler_chol", "toler_inf", "epsilon", "control"), _TOLERANCE),
    **dict.fromkeys(("x", "y", "model"), _NOT_NEEDED),
}
_REGRESSION = ANY_MODEL | {
    "robust": 'Write cluster(id) in the formula, or pass cov_type="robust".',
    "cluster": "Write cluster(id) in the formula, or pass groups=.",
    "singular_ok": "That is not supported, and not needed: an aliased coefficient is NaN.",
}
COX = _REGRESSION | {
    **dict.fromkeys(
        ("method", "init", "id", "tt", "subset", "robust", "cluster", "eps"),
        "That is an argument of coxph(), which builds the model and fits it.",
    ),
    "strata": "Write strata(...) in the formula.",
    "offset": "Write offset(...) in the formula.",
    "frailty": "Write frailty(id) in the formula.",
    "theta": "Write frailty(id, theta=...) in the formula.",
    "tt": "Time transforms are not supported. Split the rows at the times that matter.",
    **dict.fromkeys(("time", "times", "status", "event", "duration_col", "event_col"), _IN_SURV),
}
COX_PREDICTION = INTERVALS | {
    "newdata": "Pass new_data=.",
    "type": "That is not supported. Use predict(pred_type=), or another predict_ method.",
    "se_fit": "That is not supported. predict_hazard_ratio() and predict_survival() give errors.",
    "reference": "That is not supported here. Use predict_hazard_ratio(reference=).",
    "centered": "That is not supported: nothing is centred. Give the covariates' values as rows.",
    "start_time": "Pass start= to predict_survival() or predict_cumulative_hazard().",
}
CURVES = {
    **ANY_MODEL,
    **INTERVALS,
    "cluster": "Pass id=, or write cluster(id) in the formula.",
    "robust": "That is not supported. The errors are robust if id= is given.",
    "times": "That is not supported. Select the times from the result.",
    **dict.fromkeys(("type", "stype", "ctype"), "Other estimators are not supported."),
}
COUNTS = _REGRESSION | {
    **dict.fromkeys(("formula_nu", "dispformula"), "Pass dispersion=."),
    **dict.fromkeys(("formula_p", "ziformula"), "Zero inflation is not supported."),
    **dict.fromkeys(("formula_lambda", "formula_mu"), "That is the first argument, formula."),
    **dict.fromkeys(("start", "init"), "Pass start_params=."),
    "family": "That is not supported. For a known nu, use statsmodels' GLM with CMPGLM(nu).",
}
COUNT_PREDICTION = {
    **dict.fromkeys(("newdata", "new_data"), "Pass exog=."),
    "type": 'Pass which= to predict(): "mean" for the response, and "linear" for the link.',
    "se_fit": "That is not supported. get_prediction() gives standard errors.",
}
IMPUTATION = {
    **COX,
    **_REGRESSION,
    "method": "Pass imputer= for the imputation, or ties= for tied times.",
    "id": "Pass id= to EpisodeMICEData.",
    "frailty": "Pass frailty= to rec_ev_fit() or EpisodeMICE.",
    "init": "Pass start_params=.",
    "maxit": "That is not supported: imputations need no burn-in. maxiter= limits each Cox fit.",
    "n_burnin": "That is not supported, and not needed: the imputations are independent.",
    "n_skip": "That is not supported, and not needed: the imputations are independent.",
    "printflag": "Pass progress=.",
}
POOLING = {
    "dfcom": "Pass df_complete=.",
    "rule": "Rules other than Rubin's are not supported.",
}
TABLE = INTERVALS | {
    **dict.fromkeys(("exp", "eform", "apply_coef"), "Pass exponentiate=True."),
    **dict.fromkeys(("digits", "fmt", "float_format"), "Pass decimals=."),
    **dict.fromkeys(("omit", "coef_omit"), "Pass drop=."),
    **dict.fromkeys(("coef_map", "coef_rename", "covariate_labels"), "Pass rename=."),
    **dict.fromkeys(("model_names", "column_labels"), "Give the fits in a dict, under the names."),
    **dict.fromkeys(("type", "output", "out"), "Use the table's save(), or as_latex() and others."),
    "ci": "Pass intervals=True, and alpha= for their level.",
    "conf_int": "Pass intervals=True, and alpha= for their level.",
    **dict.fromkeys(("p", "pvalue", "p_values", "show_p", "statistic"), "Pass pvalues=True."),
    "caption": "Pass title=.",
}
