"""Difference in differences, for a treatment that units adopt at different times."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from ..._base import BaseCrossFit
from ..._data.dataset import Dataset
from ..._engine.spec.method import Method
from ..._engine.spec.nuisance import Nuisance
from ..._inference.aggregation import Aggregator
from ..._inference.linear_score import LinearScore
from ..._messages import check_choice, counted
from ..._parameters import documented, keep_parameters
from .. import nuisances, reading
from ..coding import Coding, Exposure
from ..overlap.checks import count_distinct
from ..propensities import checked_bound, is_known
from . import breakdown
from .balance import balance, effective_sizes_
from .cells import Sample, after_adoption, average_terms
from .design import Design, by_unit, presumed_models, read_design, variable_names
from .doubts import clipped_units, cohorts_overlap
from .features import at_period
from .units import find_columns


def effect_on_the_treated(
    y: np.ndarray,
    treatment: np.ndarray,
    design: Design,
    sample_weight: np.ndarray | None = None,
    groups: np.ndarray | None = None,
    **predicted: np.ndarray,
) -> LinearScore:
    """A row is a unit: `y` has its outcome in each period, `treatment` its cohort."""
    sample = Sample.of(y, treatment, sample_weight, groups)
    cells = after_adoption(design["cells"])
    return LinearScore(*average_terms(sample, cells, predicted, design["clip"]))


@documented
class DifferenceInDifferences(BaseCrossFit):
    """The effect on the treated of a treatment that, once adopted, stays on.

    ``X`` is a long panel, with a row for each unit and period. Units that adopt in the
    same period are a cohort. For each cohort and period, a cell, it compares the change
    in the outcome since the cohort's last untreated period with that of untreated
    units, given the features in that last period (Callaway and Sant'Anna 2021). It
    assumes that those changes would have been alike without the treatment. A cell is
    consistent if either its outcome model or its propensity is.

    Folds, standard errors and the attributes with a value per row see each unit as one
    row, in the order of ``units_``.

    Parameters
    ----------
    outcome_model : regressor, default=None
        Predicts the change in the outcome of a cell's comparison units. None is a
        default that takes numbers, text categories and missing values.
    treatment_model : classifier, default=None
        Tells a cohort from its comparison units; None is a default. A cohort of fewer
        than 10 units does without it.
    unit_column : str or int
        The column of ``X`` that names the unit.
    time_column : str or int
        The column of ``X`` that holds the period: numbers, dates (also as text) or
        ordered categories. Only their order matters.
    outcome_column : str or int, default=None
        The column of ``X`` that holds the outcome, unless it is passed to ``fit``.
    treatment_column : str or int, default=None
        The column of ``X`` that is 0 before a unit's adoption and 1 from then on,
        unless it is passed to ``fit``.
    comparison : {"not_yet", "never"}, default="not_yet"
        Whether a cohort is compared with all units that are still untreated, or only
        with those that are never treated.
    %(clip)s
    %(folds)s
    %(eval_folds)s
    %(aggregate_repeats)s
    %(keep_models)s
    %(execution)s

    Attributes
    ----------
    estimate_ : float
        The mean of the treated cells' effects, weighted by their cohorts' sizes.
    %(inference_attributes)s
    units_ : Index
        The units that were used, sorted.
    cell_sizes_ : DataFrame
        For each cell, the numbers of ``treated``, ``comparison`` and ``absent`` units.
    n_always_treated_, n_absent_ : int
        The units that are left out for having no untreated period, and those that are
        left out of some cell for being absent in one of its two periods.
    effective_sizes_ : Series
        Kish's effective numbers of comparison and of treated units, after weighting.
    n_clipped_ : int
        The number of comparison units whose propensity was clipped, in any cell.
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> from sklearn_crossfit import DifferenceInDifferences
    >>> rng = np.random.default_rng(0)
    >>> shop, year = np.divmod(np.arange(12000), 4)
    >>> size = rng.normal(size=3000)[shop]
    >>> start = np.digitize(size + rng.normal(size=3000)[shop], [-1, 0]) + 2
    >>> y = size * year + np.maximum(year - start + 1, 0) + rng.normal(size=12000) / 4
    >>> X = pd.DataFrame({"shop": shop, "year": year, "size": size})
    >>> model = DifferenceInDifferences(
    ...     Ridge(), LogisticRegression(), unit_column="shop", time_column="year"
    ... )
    >>> study = model.fit(X, y, treatment=year >= start).event_study()
    >>> study.estimate.abs().round().to_dict()
    {-3: 0.0, -2: 0.0, 0: 1.0, 1: 2.0}
    """

    required_variables = ("y", "treatment")
    arms_ = None
    _variables: dict[str, np.ndarray] | None = None

    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        *,
        unit_column: Any,
        time_column: Any,
        outcome_column: Any = None,
        treatment_column: Any = None,
        comparison: str = "not_yet",
        clip: float = 0.01,
        n_folds: int | str | None = None,
        n_repeats: int | None = None,
        cv: Any = None,
        eval_folds: int | None = None,
        fold_allocation: str = "overlap",
        aggregate_repeats: Aggregator = "median",
        max_fail: int | None = None,
        keep_models: bool = True,
        memory: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        keep_parameters(locals())

    event_study = breakdown.event_study
    by_cohort = breakdown.by_cohort
    by_cell = breakdown.by_cell
    effects_by = breakdown.effects_by
    project = breakdown.project
    plot = breakdown.plot
    balance = balance
    effective_sizes_ = effective_sizes_

    def specify(self, data: Dataset | None) -> Method:
        check_choice("comparison", self.comparison, ["not_yet", "never"])
        self._check_models()
        clip = checked_bound("clip", self.clip, Exposure(None, []))
        design: Any = {"models": presumed_models()}
        if data is not None:
            reading.read_outcome(data, None)
            columns = find_columns(data, self.unit_column, self.time_column)
            design = self._design = read_design(data, columns, self.comparison, clip)
        return Method(
            partial(effect_on_the_treated, design=design),
            self._nuisances(design),
            checks=[partial(cohorts_overlap, design=design)],
            measures={"clipped": partial(clipped_units, design=design)},
            all_rows=True,
            parameters=["treatment"],
        )

    def prepare(self, data: Dataset) -> Dataset:
        return by_unit(data, self._design)

    def conclude(self, data: Dataset, measures: Mapping[str, list[Any]]) -> None:
        self._variables = {name: data.variables[name] for name in ("y", "treatment")}
        self._schema = data.schema
        self.n_clipped_ = count_distinct(measures["clipped"])

    def describe(self) -> dict[str, str]:
        return super().describe() | {
            "Estimand": "the mean effect on the treated units in their treated periods",
            **self._design["facts"],
            "Clipped": counted(self.n_clipped_, "row"),
        }

    def _fitted_design(self) -> Design:
        check_is_fitted(self)
        return self._design

    def _nuisances(self, design: Design) -> dict[str, Nuisance]:
        """All outcome models share one window, and all propensities another."""
        graph, first, coding = {}, dict[bool, str](), Coding()
        for name, cell in design["models"].items():
            response, rows = variable_names(cell, name)
            is_outcome = name == cell["outcome"]
            holder = first.setdefault(is_outcome, name)
            options = {
                "rows": rows,
                "features": partial(at_period, cell["cohort"] - 1),
                "window_of": None if holder == name else holder,
            }
            graph[name] = (
                nuisances.outcome(self.outcome_model, coding, **options)
                if is_outcome
                else nuisances.chance_of(
                    "treatment", self.treatment_model, coding, **options
                )
            ).set_params(response=response)
        return graph

    def _check_models(self) -> None:
        if reading.classifies(self.outcome_model):
            raise ValueError(
                "outcome_model predicts a change in the outcome, so it must be a "
                "regressor, also for a binary outcome."
            )
        for model in (self.outcome_model, self.treatment_model):
            if is_known(model) or isinstance(model, FrozenEstimator):
                raise ValueError(
                    "Each cohort and period has models of its own, so they cannot be "
                    f"known or frozen; got {model!r}. Pass a learner, or None."
                )

    @property
    def units_(self) -> pd.Index:
        """The units that were used, sorted."""
        return self._fitted_design()["units"]

    @property
    def cell_sizes_(self) -> pd.DataFrame:
        """For each cell, the numbers of treated, comparison and absent units."""
        design = self._fitted_design()
        columns = ["treated", "comparison", "absent"]
        return pd.DataFrame(design["cells"], breakdown.cell_names(design), columns)

    @property
    def n_always_treated_(self) -> int:
        """The number of units that are left out for having no untreated period."""
        return int(self._fitted_design()["n_always_treated"])

    @property
    def n_absent_(self) -> int:
        """The number of units that are left out of some cell for being absent."""
        return int(self._fitted_design()["n_absent"])
