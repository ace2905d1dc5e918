import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_the_bars_are_the_parts(estimate, ax):
    result = estimate()
    assert result.plot(ax) is ax.figure
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers[:2]]
    assert_allclose(heights, result.estimates[["counted", "simulated"]].T)


def test_survival_curves(registry, estimate, ax):
    result = estimate()
    result.plot_survival(ax, n_curves=3)
    *resampled, observed, fitted = (line for line in ax.lines if len(line.get_xdata()))
    assert len({line.get_ydata()[-1] for line in resampled}) == 3
    peer = SurvfuncRight(registry["time"], registry["status"])
    assert_allclose(np.interp(peer.surv_times, *observed.get_data()), peer.surv_prob)
    mean = result.surv_model.predict_survival(registry, fitted.get_xdata()).mean(axis=1)
    assert_allclose(fitted.get_ydata(), mean)


def test_survival_curves_of_new_rows(estimate, ax):
    result, row = estimate(), {"age": [50], "sex": ["M"]}
    result.plot_survival(ax, newdata=row, n_curves=0, until=900)
    assert_allclose(ax.lines[0].get_ydata()[-1], result.surv_model.predict_survival(row, 900)[0])


def test_yearly_incidence(estimate, ax):
    incidence = estimate().inc_model
    incidence.plot(ax)
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), incidence.yearly()["rate"])
