import pytest

from recsurv_sm.base.plotting import axes_for, line_style


def test_axes_in_a_subfigure_give_the_whole_figure():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    for ax in (figure.add_subplot(), figure.subfigures(1, 2)[0].add_subplot()):
        assert axes_for(ax) == (figure, ax)


def test_line_styles_differ():
    assert len({tuple(line_style(position).values()) for position in range(28)}) == 28
