import pytest

from sklearn_crossfit._engine.training import training


@pytest.fixture
def own_fits(monkeypatch):
    """The learners whose own `fit` has been called."""
    called, call_fit = [], training._call_fit

    def spy(bound, learner, *rest):
        called.append(learner)
        return call_fit(bound, learner, *rest)

    monkeypatch.setattr(training, "_call_fit", spy)
    return called
