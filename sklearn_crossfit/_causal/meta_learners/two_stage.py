"""What the learners share that train an effect model on pseudo-outcomes."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..._data.coding import Coding
from ..._engine.results.evidence import Check
from ..._engine.spec.nuisance import Nuisance
from ..._engine.spec.settings import Aggregator
from .. import nuisances
from ..overlap.balance import balance, effective_sizes_, keep_propensities
from ..overlap.checks import overlap, plot_overlap
from ..overlap.variation import treatment_varies
from .base import MetaLearner


class TwoStageLearner(MetaLearner):
    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        effect_model: Any = None,
        *,
        effect_features: Any = None,
        refit: bool = False,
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

    @property
    def effect_model_(self) -> Any:
        """With ``refit=True``, the fitted effect model; a list with several arms."""
        return self._refitted_model("effect")

    def _effect(self, coding: Coding, n_columns: int, **options: Any) -> Nuisance:
        features = self.effect_features
        if isinstance(features, list | tuple) and not features:
            coding = replace(coding, has_features=False)
        return nuisances.effect(
            self.effect_model, coding, n_columns, features=features, **options
        )

    def _checks(self, coding: Coding) -> list[Check]:
        return [treatment_varies, overlap, partial(keep_propensities, clip=self.clip)]
