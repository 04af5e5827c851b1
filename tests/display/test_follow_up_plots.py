import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.inference.parts import ARMS, LABELS, TREATED, X, Y, average_effect

GRID = np.linspace(-2, 2, 50)


@pytest.fixture(scope="module")
def model():
    return average_effect(TREATED, Y + 2 * TREATED)


def drawn(ax):
    return {artist.get_label(): artist for artist in (*ax.lines, *ax.collections)}


def test_subgroups_are_drawn_with_their_joint_intervals(model, cut_off):
    result = model.effects_by(pd.Series(LABELS, name=r"$\region$"))
    ax = result.plot(joint=True)
    ends = np.array(drawn(ax)["95% joint interval"].get_segments())[:, :, 0]
    assert_allclose(ends, result.confint(joint=True))
    assert [t.get_text() for t in ax.get_yticklabels()] == ["east", "north", "south"]
    assert cut_off(ax) == []


def test_ratios_have_a_log_axis_with_a_line_at_one(model):
    ax = model.contrast("ratio").plot()
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "ratio (log scale)")
    assert 0 < ax.get_xlim()[0] < 1
    assert any(list(line.get_xdata()) == [1, 1] for line in ax.lines)


@pytest.mark.parametrize(
    "new",
    [
        np.column_stack([GRID**2, GRID]),
        pd.DataFrame(np.column_stack([GRID**2, GRID]), GRID)[::-1],
    ],
    ids=["a rising column", "the index"],
)
def test_a_curve_runs_along_its_grid_inside_its_band(model, new):
    curve = model.project(np.column_stack([X[:, 0] ** 2, X[:, 0]])).at(new)
    ax, table = curve.plot(level=0.9), curve.summary(0.9).sort_index()
    assert_allclose(drawn(ax)["estimate"].get_data(), [GRID, table["estimate"]])
    heights = drawn(ax)["90% band"].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(table[["ci_low", "ci_high"]]))


def test_each_arm_has_its_own_curve(cut_off):
    curve = average_effect(ARMS).project(X[:, 0]).at(GRID)
    ax = curve.plot()
    for name in ("1 vs 0", "2 vs 0"):
        assert_allclose(drawn(ax)[name].get_ydata(), curve.estimate.xs(name, level=1))
    assert cut_off(ax) == []


def test_the_heavy_contours_are_where_the_bound_and_its_limit_reach_the_null(model):
    ax = model.plot_sensitivity(pyplot.subplots()[1], null=1)
    for contours, column in zip(ax.collections[-2:], ["lower", "ci_low"], strict=True):
        vertices = contours.get_paths()[0].vertices
        treatment, outcome = vertices[len(vertices) // 3]
        bound = model.sensitivity(outcome, treatment)[column].item()
        assert bound == pytest.approx(1, abs=0.005)


def test_one_of_several_effects_is_chosen_by_name():
    model = average_effect(ARMS)
    assert "2 vs 0" in model.plot_sensitivity(parameter="2 vs 0").get_title("left")
    with pytest.raises(ValueError, match="no parameter '3 vs 0'"):
        model.plot_sensitivity(parameter="3 vs 0")
