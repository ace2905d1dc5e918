"""Every name that a user chose is drawn as it was written."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg

import recsurv_sm as rs
from recsurv_sm import plots
from recsurv_sm.base.plotting import plain

NAME = "_$10k_to_$20k"
SURV = "Surv(start, stop, status) ~ "


@pytest.fixture
def drawn(monkeypatch):
    """The texts that reach the renderer. None of them may be mathematics."""
    texts = []

    def draw_text(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        assert not ismath, text
        texts.append(text)

    def drawn(figure):
        texts.clear()
        figure.set_layout_engine("none")
        figure.canvas.draw()
        plt.close(figure)
        return "\n".join(texts)

    plt.switch_backend("agg")
    monkeypatch.setattr(RendererAgg, "draw_text", draw_text)
    return drawn


def test_in_figures_of_cohorts_and_fits(drawn):
    data = rs.simulate_cohort(n=80, seed=1)
    data = data.assign(g=np.where(data["x1"], NAME, "A"), many=NAME + (data["id"] % 16).astype(str))
    data[NAME] = data["id"]
    fit, stratified = rs.coxph(SURV + "g", data), rs.coxph(SURV + "x2 + strata(g)", data)
    rows = pd.DataFrame({"g": [NAME, "A"], "visits": [[1], [2]]})
    histories = partial(plots.event_histories, SURV + "1", subjects=3)
    for plot in [
        partial(histories, data, id=NAME),
        partial(histories, data.assign(id=NAME + data["id"].astype(str)), id="id"),
        partial(plots.baseline_hazard, stratified),
        partial(plots.baseline_hazard, rs.coxph(SURV + "x2 + strata(many)", data)),
        partial(plots.forest, fit),
        partial(plots.forest, {NAME: stratified, "other": stratified}),
        partial(plots.schoenfeld, fit),
        partial(plots.survival, fit, rows),
        partial(plots.survival, fit, rows.set_axis([NAME, "other"])),
        partial(plots.survival, rs.kaplan_meier("Surv(stop - start, status) ~ g + x2", data)),
        partial(plots.mean_cumulative, fit, rows),
    ]:
        assert NAME in drawn(plot()), plot


@pytest.mark.filterwarnings("ignore:Beyond follow-up")
def test_in_figures_of_registries(drawn):
    data = rs.simulate_registry(20, seed=1)
    data[NAME] = np.where(data["sex"] == "F", NAME, "more")
    options = {"inc_formula": "entrydate ~ 1", "by": NAME, "n_boot": 2, "seed": 1}
    formula = f"Surv(time, status) ~ `{NAME}`"
    result = rs.prevalence("2020-01-01", 15, data, surv_formula=formula, **options)
    assert f"{NAME}={NAME}" in drawn(result.plot_survival())
    assert f"{NAME}=more" in drawn(result.plot_survival(newdata={NAME: [NAME, "more"]}))
    fit = rs.survreg(f"Surv(`{NAME}`, status) ~ 1", data.assign(**{NAME: data["time"]}))
    assert NAME in drawn(fit.plot())


def test_in_figures_of_studies(drawn):
    options = {"n": 100, "share_prior": 0.5, "replicates": 1, "paired": False, "seed": 1}
    study = rs.run_study({f"p{NAME}": 1}, {NAME: "CHFM.strata:no_frailty"}, **options)
    for settings in {}, {"x": "population"}, {"ax": plt.subplots()[1]}:
        text = drawn(study.plot("coef", **settings))
        assert f"p{NAME}" in text and NAME in text.splitlines()


def test_under_other_settings_of_matplotlib():
    with plt.rc_context({"text.parse_math": False}):
        assert plain(NAME) == NAME
    with plt.rc_context({"text.usetex": True}):
        assert plain("$5_a & 9%") == r"\$5\_a \& 9\%"
