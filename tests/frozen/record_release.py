"""Records a release: its public interface, its seeded answers and a pickle of every kind of result.

    python tests/frozen/record_release.py FOLDER

Run it with the release installed, once on the oldest dependencies and once on the newest: a pickle
holds pandas' and statsmodels' own objects too. It never overwrites a file. tests/test_release.py
calls the same functions on today's code.
"""

import argparse
import gzip
import inspect
import json
import pickle
import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1 + group + ns(age, 2)"
LIFETIMES = "Surv(time, status) ~ age + sex"
COLUMNS = {"id": "id", "old_ind": "prior_time", "max_episode": 2, "seed": 1}
REGISTRY = {"death_column": "eventdate", "n_boot": 8, "seed": 1}
NEW = pd.DataFrame(
    {"x1": [0, 1], "group": ["a", "b"], "age": [35.0, 50.0], "id": [3, 8], "sex": ["F", "M"]}
).assign(k=[0, 1], earlier_episodes=[0, 2], prior_time=[0.0, 900.0], time=[300.0, 500.0])
PLOTS = (
    "baseline_hazard event_histories forest imputed_counts mean_cumulative schoenfeld survival "
    "theta_profile"
)


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    plain = (type(None), bool, int, float, str, tuple)
    return [
        [
            each.name,
            each.kind.name,
            None
            if each.default is each.empty
            else repr(each.default)
            if isinstance(each.default, plain)
            else "...",
        ]
        for each in found
    ]


def signatures():
    """Each public name and method with its parameters, and each other attribute with None."""
    found = {f"plots.{name}": parameters(getattr(rs.plots, name)) for name in PLOTS.split()}
    for name in rs.__all__:
        value = getattr(rs, name)
        found[name] = parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value) and not issubclass(value, Exception):
            found[name] = parameters(value)
            for member in (member for member in dir(value) if not member.startswith("_")):
                method = getattr(value, member, None)
                is_ours = getattr(method, "__module__", "").startswith("recsurv_sm")
                is_method = is_ours and inspect.isroutine(method)
                found[f"{name}.{member}"] = parameters(method) if is_method else None
    return found


def flags():
    """Each command's options, with the number of values and the choices of each."""
    parser = import_module("recsurv_sm.cli")._parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: [action.nargs, sorted(map(str, action.choices or ()))]
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in commands.choices.items()
    }


def cohort():
    rows = rs.simulate_cohort(n=60, share_prior=0.5, frailty_variance=1, seed=1)
    return rows.assign(
        group=pd.Categorical(np.where(rows["x3"], "b", "a")),
        age=30.0 + rows["id"] % 25,
        k=(rows["episode"] - 1).clip(upper=1),
        time=rows["stop"] - rows["start"],
    )


def registry():
    return rs.simulate_registry(rate=25, cured=0.3, seed=1)


def prevalence(**options):
    options = {"inc_formula": "entrydate ~ sex", "surv_formula": LIFETIMES} | REGISTRY | options
    return rs.prevalence("2020-01-01", [5, 15], registry(), **options)


def imputed(**options):
    return rs.rec_ev_fit(FORMULA, cohort(), m=2, **COLUMNS, **options)


def with_missing_covariate():
    rows = cohort()
    rows["x1"] = rows["x1"].mask(rows["id"] % 9 == 0)
    return rs.rec_ev_fit(FORMULA, rows, m=2, frailty=True, impute_covariates=True, **COLUMNS)


def episode_report():
    subjects = pd.DataFrame({"id": [1, 2, 3], "exit": [50, 60, 70]})
    onsets = pd.DataFrame({"id": [1, 1, 3], "onset": [10, 20, 90]})
    return rs.make_episodes(subjects, onsets, exit="exit", return_report=True)[1]


def study():
    return rs.run_study(1, ["cmp"], n=120, share_prior=[0.5], replicates=2, seed=1, progress=False)


MAKERS = {
    "cox": lambda: rs.coxph(FORMULA + " + strata(k) + frailty(id)", cohort()),
    "cox_robust": lambda: rs.coxph(FORMULA + " + cluster(id)", cohort(), ties="breslow"),
    "cox_model": lambda: rs.RecurrentPHReg.from_formula(FORMULA + " + frailty(id)", cohort()),
    "compoisson": lambda: rs.glm_cmp("episode ~ x1 + group + offset(log(time))", cohort()),
    "compoisson_model": lambda: rs.COMPoisson.from_formula("episode ~ x1 + group", cohort()),
    "cmp": with_missing_covariate,
    "mirecsurv": lambda: imputed(imputer="mirecsurv", time_scale="gap"),
    "history": lambda: imputed(imputer="history"),
    "joint": lambda: imputed(imputer="joint", frailty=True),
    "working_model": lambda: imputed(imputer="history").imputation_model,
    "mice_data": lambda: rs.EpisodeMICEData(FORMULA, cohort(), **COLUMNS),
    "pooled": lambda: rs.pool([rs.coxph(FORMULA, cohort().iloc[k:]) for k in (0, 9)]),
    "comparison": lambda: rs.compare_models(FORMULA, cohort(), m=2, **COLUMNS),
    "table": lambda: rs.regression_table([rs.coxph(FORMULA, cohort())], exponentiate=True),
    "summary": lambda: rs.coxph(FORMULA, cohort()).summary(),
    "survreg": lambda: rs.survreg(LIFETIMES, registry()),
    "survreg_spline": lambda: rs.survreg(LIFETIMES, registry(), "spline", df=2),
    "survreg_cure": lambda: rs.survreg(LIFETIMES, registry(), "lognormal", cure="mixture"),
    "fixed_cure": lambda: rs.fixed_cure(LIFETIMES, registry(), 1826),
    "incidence": lambda: rs.fit_incidence("entrydate ~ sex", registry(), trend=True, season=True),
    "life_table": lambda: rs.LifeTable.uk(),
    "prevalence": lambda: prevalence(population_size=1e6),
    "prevalence_groups": lambda: prevalence(by="sex", age_bands=[0, 65], cure_time=1826),
    "prevalence_realised": lambda: prevalence(interval="realised", lost="project"),
    "episode_report": episode_report,
    "population": lambda: rs.populations[4],
    "study": study,
}


def answers(result):
    """The numbers that a result holds or predicts, as lists."""
    if hasattr(result, "fit"):
        result = result.fit()
    if isinstance(result, rs.Comparison):
        found = {"table": result.summary_frame()[["coef", "se"]]}
    elif isinstance(result, rs.PrevalenceResults):
        found = {"estimates": result.estimates[["prevalence", "se", "lower", "upper", "counted"]]}
        found["pvalue"] = result.pvalue
        found["simulated"] = result.simulate(1)["alive_at_index"].sum()
        if result.by_group is not None:
            found["by_group"] = result.by_group["prevalence"]
    elif isinstance(result, rs.StudyResults):
        found = {
            "estimates": result.estimates.select_dtypes("float").filter(regex="^(coef|est|se$)")
        }
    elif isinstance(result, rs.EpisodeMICEData):
        found = {"counts": result.data["prior_episodes"]}
    elif isinstance(result, rs.EpisodeReport):
        found = {"counts": pd.Series(result.counts)}
    elif isinstance(result, rs.LifeTable):
        found = {"survival": result.survival([50, 80], "F")}
    elif isinstance(result, rs.Population):
        found = {"stop": rs.simulate_cohort(result, n=10, seed=1)["stop"]}
    elif isinstance(result, rs.RegressionTable):
        found = {"shape": result.to_frame().shape}
    elif hasattr(result, "frames"):
        found = {"coef": result.frames[0][1]["coef"]}
    else:
        found = regression_answers(result)
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


def regression_answers(result):
    found = {"params": result.params, "bse": result.bse, "limits": result.conf_int()}
    if isinstance(result, rs.SurvivalResults):
        found["survival"] = result.predict_survival_probability(NEW, [900.0, 4000.0])
    elif isinstance(result, rs.IncidenceResults):
        found["rates"] = result.rates.select_dtypes("number")
    elif hasattr(result, "predict"):
        found["predict"] = result.predict(NEW)
    if hasattr(result, "martingale_residuals"):
        found["survival"] = result.predict_survival(NEW, times=[200]).select_dtypes("number")
        found["residuals"] = result.martingale_residuals[:5]
        found["proportional"] = result.test_proportional_hazards()["pvalue"]
    if hasattr(result, "completed_data"):
        found["counts"] = result.prior_counts
        found["imputation_model"] = result.imputation_model.params
    return found


def attributes(result):
    return sorted(name for name in dir(result) if not name.startswith("_"))


def write_once(path, content):
    if not path.exists():
        path.write_bytes(content)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    made = {name: make() for name, make in MAKERS.items()}
    pickles = {name: pickle.dumps(result) for name, result in made.items()}
    versions = f"pandas_{pd.__version__.partition('.')[0]}"
    write_once(folder / f"{versions}.pickles.gz", gzip.compress(pickle.dumps(pickles), mtime=0))
    records = {
        "signatures": signatures(),
        "flags": flags(),
        "attributes": {name: attributes(result) for name, result in made.items()},
        "answers": {name: answers(result) for name, result in made.items()},
    }
    for name, record in records.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(record[key])}" for key in record)
        write_once(folder / f"{name}.json", f"{{\n{lines}\n}}\n".encode())
