"""What the learners share that train an effect model on pseudo-outcomes."""

from functools import partial
from typing import Any

from ..._data.coding import Coding
from ..._results.evidence import Check
from ..._spec.settings import Aggregator
from ..checks.overlap import overlap, plot_overlap
from ..checks.variation import treatment_varies
from ..followups.balance import balance, effective_sizes_, keep_propensities
from .base import MetaLearner


class TwoStageLearner(MetaLearner):
    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        effect_model: Any = None,
        *,
        outcome_column: Any = None,
        treatment_column: Any = None,
        control: Any = None,
        clip: float = 0.01,
        n_folds: int | str | None = None,
        n_repeats: int | None = None,
        cv: Any = None,
        fold_allocation: str = "overlap",
        nested: bool = True,
        aggregate_panels: Aggregator = "mean",
        aggregate_repeats: Aggregator = "median",
        max_fail: int | None = None,
        memory: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    plot_overlap = plot_overlap
    balance = balance
    effective_sizes_ = effective_sizes_

    def _checks(self, coding: Coding) -> list[Check]:
        return [treatment_varies, overlap, partial(keep_propensities, clip=self.clip)]
