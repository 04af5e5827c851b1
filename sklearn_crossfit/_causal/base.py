"""What the ready-made estimators share: reading their variables."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .._data.coding import Coding, Exposure
from .._data.containers import n_columns
from .._data.dataset import Dataset
from .._engine.spec.requests import requested_variables
from .._estimators.base import DEFAULT_REQUESTS, BaseCrossFit
from .._estimators.new_rows import missing_variable
from . import reading
from .propensities import is_known, known_columns, with_floors, with_known


class ReadyMade(BaseCrossFit):
    """An estimator that writes its own graph from what it reads in the data."""

    __metadata_request__score: ClassVar = DEFAULT_REQUESTS

    outcome_model: Any
    outcome_column: Any
    control: Any

    # The variables besides y, and for each the nuisance that known values may replace.
    _exposures: Mapping[str, str | None] = {"treatment": "propensity"}
    _has_arms = staticmethod(reading.always)
    _takes_several_outcomes = False

    @property
    def arms_(self) -> list[Any] | None:
        """The arms, the control first and the others sorted; None for a dose."""
        arms = self._coding.treatment.arms
        return None if arms is None else list(arms)

    def _divisors(self, n_arms: int) -> Collection[int]:
        """Return the arms whose probability the formula divides by."""
        return range(n_arms)

    def _model(self, variable: str) -> Any:
        return getattr(self, f"{variable}_model", None)

    def _column_form(self, variable: str) -> str:
        return f"{variable}_column=..."

    def _variable_columns(self) -> dict[str, Any]:
        columns = {} if self.outcome_column is None else {"y": self.outcome_column}
        for variable, nuisance in self._exposures.items():
            if (column := getattr(self, f"{variable}_column")) is not None:
                columns[variable] = column
            if nuisance and (known := known_columns(self._model(variable))):
                columns[nuisance] = known
        return columns

    def _takes(self, keyword: str) -> bool:
        if keyword in ("y", *self._exposures, "groups", "sample_weight"):
            return True
        models = [
            value for name, value in vars(self).items() if name.endswith("_model")
        ]
        return keyword in requested_variables(models)

    def _requested_variables(self) -> set[str]:
        return {"y", *self._exposures}

    def _read(self, data: Dataset | None) -> Coding:
        if data is None:
            return Coding(
                {v: Exposure([0, 1], [v], n) for v, n in self._exposures.items()}
            )
        if "y" not in data.variables:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None."
            )
        coding = reading.read_outcome(
            data, self.outcome_model, self._takes_several_outcomes
        )
        return replace(
            coding,
            exposures={name: self._exposure(name, data) for name in self._exposures},
            has_features=n_columns(data.X) != 0,
        )

    def _exposure(self, variable: str, data: Dataset) -> Exposure:
        if variable not in data.variables:
            action, form = f"{type(self).__name__}.fit", self._column_form(variable)
            raise ValueError(missing_variable(action, variable, form))
        model, nuisance = self._model(variable), self._exposures[variable]
        control = self.control if variable == "treatment" else None
        exposure = reading.read_exposure(variable, data, model, control, self._has_arms)
        exposure = replace(exposure, nuisance=nuisance)
        if nuisance and is_known(model):
            exposure = with_known(exposure, f"{variable}_model", model)
        if nuisance == "propensity" and hasattr(self, "clip"):
            divisors = self._divisors(exposure.n_arms or 2)
            exposure = with_floors(exposure, self.clip, divisors, variable, data)
        return exposure
