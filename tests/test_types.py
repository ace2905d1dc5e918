"""A user's type checker finds the slips in a script, and nothing else."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = """\
import recsurv_sm as rs

data = rs.simulate_cohort(n=100, seed=1)
formula = "Surv(start, stop, status) ~ x1"
fit = rs.coxph(formula, data, ties="breslow", cov_type="HC1")
pooled = rs.rec_ev_fit(formula, data, id="id", old_ind="prior_time", imputer="history")
counts = rs.glm_cmp("episode ~ x1", data, parametrization="rate")
likelihood = rs.rec_ev_ml(formula, data, id="id")
lifetimes = rs.survreg("Surv(stop, status) ~ x1", data)
print(fit.params, pooled.bse, counts.get_margeff().summary(title="a"), likelihood.theta)
rs.regression_table([fit, pooled, lifetimes], pvalues=True).save("table.docx")
fit.save("fit.zip")
rs.plots.forest(fit)
rs.coxph(formula, data, tiess="breslow")  # slip
rs.coxph(formula, data, ties="breslo")  # slip
rs.rec_ev_fit(formula, data, id="id", old_ind="prior_time", tiess="efron")  # slip
rs.rec_ev_fit(formula, data, id="id", old_ind="prior_time", imputer="histroy")  # slip
rs.rec_ev_ml(formula, data, id="id", frailtyy=False)  # slip
rs.glm_cmp("episode ~ x1", data, exposur="stop")  # slip
rs.regression_table(fit, exponentiat=True)  # slip
fit.summary(titel="a")  # slip
print(fit.paramz)  # slip
print(pooled.paramz)  # slip
print(counts.paramz)  # slip
print(likelihood.paramz)  # slip
print(lifetimes.paramz)  # slip
rs.coxphh(formula, data)  # slip
rs.plots.forrest(fit)  # slip
rs.plots.forest(fit, alfa=0.1)  # slip
"""


def by_mypy(script):
    options = [
        "--follow-imports=silent",
        "--no-site-packages",
        "--cache-dir",
        script.parent / "cache",
    ]
    run = [sys.executable, "-m", "mypy", *options, script]
    output = subprocess.run(run, cwd=ROOT, capture_output=True, text=True).stdout
    return {int(line) for line in re.findall(r"script\.py:(\d+): error", output)}


def by_pyright(script):
    (script.parent / "pyrightconfig.json").write_text(json.dumps({"extraPaths": [str(ROOT)]}))
    run = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    output = subprocess.run(run, cwd=script.parent, capture_output=True, text=True).stdout
    found = json.loads(output[output.index("{\n") :])["generalDiagnostics"]
    return {each["range"]["start"]["line"] + 1 for each in found if each["severity"] == "error"}


@pytest.mark.parametrize(("module", "check"), [("mypy", by_mypy), ("pyright", by_pyright)])
def test_a_checker_finds_the_slips(module, check, tmp_path):
    pytest.importorskip(module)
    (tmp_path / "script.py").write_text(SCRIPT)
    lines = SCRIPT.splitlines()
    found = {lines[number - 1] for number in check(tmp_path / "script.py")}
    slips = {line for line in lines if line.endswith("# slip")}
    assert {"missed": slips - found, "false": found - slips} == {"missed": set(), "false": set()}
