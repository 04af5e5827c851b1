"""Format 1 kept no values of single rows."""

import gzip
import pickle

import pytest

from sklearn_crossfit import AverageTreatmentEffect, DRLearner
from tests.stored.samples import sample_path

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


@pytest.fixture
def result():
    return pickle.loads(gzip.decompress(sample_path(1).read_bytes()))[0]


def first(result, kind):
    return next(model for model in result.values() if isinstance(model, kind))


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.result_,
        lambda model: model.effects_by([0, 1]),
        lambda model: model.project([0, 1]),
        lambda model: model.contrast(),
        lambda model: model.sensitivity(),
        lambda model: model.balance([[0], [1]]),
        lambda model: model.effective_sizes_,
    ],
)
def test_what_was_never_stored_needs_a_new_fit(result, ask):
    model = first(result, AverageTreatmentEffect)
    with pytest.raises(ValueError, match="earlier release.*fit again"):
        ask(model)
    assert model.summary()["stderr"].notna().all()


def test_so_do_methods_side_by_side_and_a_learner_s_balance(result):
    for ask in (result.estimates, lambda: first(result, DRLearner).balance([[0]])):
        with pytest.raises(ValueError, match="fit again"):
            ask()
