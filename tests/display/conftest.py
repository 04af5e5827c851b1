import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.text import Text


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def cut_off():
    """Draw a picture, and return the texts that leave its figure."""

    def find(ax):
        figure = ax.figure
        figure.canvas.draw()
        page = figure.bbox.padded(1)
        texts = [*ax.texts, *ax.get_yticklabels(), *ax.get_legend().get_texts()]
        texts += [child for child in ax.get_children() if type(child) is Text]
        low, high = sorted(ax.get_ylim())
        ticks = zip(ax.get_yticklabels(), ax.get_yticks(), strict=True)
        unused = [text for text, y in ticks if not low <= y <= high]
        return [
            text.get_text()
            for text in texts
            if text.get_text()
            and text not in unused
            and not all(page.contains(*p) for p in text.get_window_extent().corners())
        ]

    return find
