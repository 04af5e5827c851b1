import itertools
import sys
from xml.etree import ElementTree

import pytest
from matplotlib import pyplot
from matplotlib.text import Annotation
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge

from sklearn_crossfit import (
    CrossFitEstimator,
    Nuisance,
    PartiallyLinear,
    TimeFolds,
    TLearner,
)

ALLOCATIONS = ["overlap", "disjoint", "independence"]
AWKWARD = r"$\nonsense$ <script>alert(1)</script> & a_name_that_goes_on_and_on"


def chain(**options):
    nuisances = {
        "g": Nuisance(Ridge(), inputs=["m"]),
        "m": Nuisance(Ridge(), response="treatment"),
    }
    return CrossFitEstimator(lambda g, m: 0, nuisances, **options).plan()


def with_inputs(inputs, **options):
    nuisances = {"g": Nuisance(Ridge(), inputs=list(inputs)), **inputs}
    return CrossFitEstimator(lambda g: 0, nuisances, **options).plan()


def names(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def marks(ax):
    letters = (text for text in ax.texts if text.get_text())
    return {(text.get_text(), *text.get_position()) for text in letters}


def arrows(ax):
    return {
        (names(ax)[a.xyann[1]], names(ax)[a.xy[1]], a.arrow_patch.get_ls() != "solid")
        for a in ax.texts
        if isinstance(a, Annotation)
    }


def parsed(plan):
    return ElementTree.fromstring(plan._repr_html_().replace("<br>", "\n"))


@pytest.mark.parametrize("allocation", ALLOCATIONS)
@pytest.mark.parametrize(("n_folds", "panel"), [(5, 0), (5, 4), (20, 11)])
def test_plot_shows_the_windows_of_the_frame(allocation, n_folds, panel):
    plan = chain(n_folds=n_folds, fold_allocation=allocation)
    frame = plan.to_frame().query("panel == @panel")
    ax = plan.plot(panel)
    assert names(ax) == [*frame["instance"], "target"]
    trained = {("T", f, y) for y, fs in enumerate(frame["train_folds"]) for f in fs}
    assert marks(ax) == trained | {("E", panel, len(frame))}


@pytest.mark.parametrize(
    ("options", "edge"),
    [
        ({}, ("m", "g", True)),
        ({"fold_allocation": "disjoint"}, ("m", "g", False)),
        ({"fold_allocation": "independence"}, ("g/m", "g", False)),
    ],
)
def test_arrows_are_the_dependencies_and_dashed_if_nested(options, edge):
    to_target = {("g", "target", False), ("m", "target", False)}
    assert arrows(chain(**options).plot()) == to_target | {edge}


def test_plot_labels_a_panels_own_blocks(cut_off):
    ax = chain(cv=TimeFolds(3, gap=1)).plot(panel=1)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["1", "5", "6"]
    assert marks(ax) == {("T", x, y) for x in (1, 2) for y in (0, 1)} | {("E", 0, 2)}
    assert cut_off(ax) == []


def test_predict_mode_shows_the_fold_that_is_held_out():
    assert ("E", 4, 1) in marks(TLearner().plan().plot())


@pytest.mark.parametrize("n_folds", [2, 5, 20, 100])
def test_no_text_is_cut_off_and_fold_numbers_do_not_touch(n_folds, cut_off):
    ax = with_inputs({AWKWARD: Ridge()}, n_folds=n_folds, nested=False).plot()
    assert cut_off(ax) == []
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_all_three_views_mark_the_same_exceptions():
    inputs = {
        "old": FrozenEstimator(Ridge().fit([[0.0]], [0.0])),
        "pca": Nuisance(PCA(), response=None),
    }
    plan = with_inputs(inputs, nested=False)
    notes = [line for line in str(plan).splitlines() if line.startswith("* ")]
    assert len(notes) == 3
    ax, page = plan.plot(), "".join(parsed(plan).itertext())
    legend = [text.get_text().replace("\n", " ") for text in ax.get_legend().texts]
    assert legend[-3:] == notes
    assert names(ax) == ["old *", "pca *", "g *", "target"]
    assert all(text in page for text in [*notes, *names(ax)])


@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_html_shows_what_the_plot_does(allocation):
    plan = chain(fold_allocation=allocation)
    drawing, ax = parsed(plan).find("div/svg"), plan.plot()
    rows = [t for t in drawing.findall("text") if t.get("text-anchor") == "end"]
    folds = {t.get("x"): int(t.text) for t in drawing.findall("text")[1:6]}
    assert [text.text for text in rows] == names(ax)
    heights = [text.get("y") for text in rows]
    letters = {
        (t.text, folds[str(int(t.get("x")) + 1)], heights.index(t.get("y")))
        for t in drawing.findall("g/text")
    }
    assert letters == marks(ax)
    curves = [path for path in drawing.findall("path") if "Q" in path.get("d")]
    dashed = sorted("stroke-dasharray" in curve.attrib for curve in curves)
    assert dashed == sorted(is_nested for *_, is_nested in arrows(ax))


def test_html_escapes_names():
    page = parsed(with_inputs({AWKWARD: Ridge()}, nested=False))
    assert page.find(".//script") is None
    assert "".join(page.itertext()).count(AWKWARD) == 2  # its row, and a note


def test_html_stays_small_with_many_folds():
    assert len(PartiallyLinear(n_folds=500).plan()._repr_html_()) < 10_000


def test_without_matplotlib_html_works_and_plot_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    assert "<svg" in chain()._repr_html_()
    with pytest.raises(ImportError, match="'plot' extra"):
        chain().plot()
    monkeypatch.undo()


def test_plot_draws_on_the_given_axes():
    _, (first, second) = pyplot.subplots(2)
    assert chain().plot(ax=first) is first
    assert first.has_data()
    assert not second.has_data()
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize("panel", [-1, 5, 0.5, "0", None])
def test_a_panel_that_does_not_exist_is_refused(panel):
    with pytest.raises(ValueError, match="from 0 to 4"):
        chain().plot(panel)


def test_plot_names_a_shared_window_and_draws_its_nested_input():
    shared = Nuisance(Ridge(), response="treatment", window_of="g")
    ax = with_inputs({"m": shared}, fold_allocation="disjoint").plot()
    assert ("m", "g", True) in arrows(ax)
    notes = [text.get_text() for text in ax.get_legend().get_texts()]
    assert "m trains on the window of g" in notes
