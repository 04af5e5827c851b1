"""What the estimators share whose target and nuisances are parameters."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

from .._data.coding import Coding
from .._engine.spec.learners import is_estimator
from .._engine.spec.nuisance import FunctionNuisance, Nuisance
from .._engine.spec.signatures import Call
from .._messages import suggestion
from .base import BaseCrossFit

_NUISANCE_OPTIONS = Nuisance(None).get_params(deep=False)


class UserGraph(BaseCrossFit):
    target: Any
    nuisances: Any
    variables: Any

    def _nuisances(self, coding: Coding) -> Any:
        return self.nuisances

    def _target(self, coding: Coding) -> Any:
        return self.target

    def _estimand(self, coding: Coding) -> str:
        if self.target is None:
            return "the predictions of the nuisances"
        function = getattr(self.target, "func", self.target)
        return f"your target {getattr(function, '__name__', type(function).__name__)}"

    def _variable_columns(self) -> dict[str, Any]:
        columns = {} if self.variables is None else self.variables
        if not isinstance(columns, Mapping) or not all(
            isinstance(k, str) for k in columns
        ):
            raise ValueError(
                "variables must be a dict from a variable's name to a column of X, "
                f"such as {{'treatment': 'p401'}}; got {columns!r}."
            )
        return dict(columns)

    def _default_target(self, names: list[str]) -> Call:
        return Call(None, {"": names[0]})

    def _fitted_target(self) -> Call:
        state = self._fitted_state()
        if state["target"] is not None:
            return Call(**state["target"])
        return self._default_target(state["outputs"] or list(state["readouts"]))

    def _entries(self) -> dict[str, Any]:
        """Return the nuisances that can be parameters, leaving junk for fit."""
        if not isinstance(self.nuisances, Mapping):
            return {}
        own = super().get_params(deep=False)
        return {
            name: value
            for name, value in self.nuisances.items()
            if isinstance(name, str) and "__" not in name and name not in own
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include each nuisance and its parameters, such as ``g``,
            ``g__train_folds`` and ``g__estimator__max_depth``.

        Returns
        -------
        dict
        """
        parameters: dict[str, Any] = super().get_params(deep=deep)
        for name, value in self._entries().items() if deep else ():
            parameters[name] = value
            if is_estimator(value):
                nested = value.get_params()
                if _is_bare(value):
                    nested = _short_names(nested) | Nuisance(value).get_params()
                parameters.update({f"{name}__{k}": v for k, v in nested.items()})
        return parameters

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including nuisances and their parameters.

        A bare estimator ``g`` stands for ``Nuisance(g)``, so both ``g__train_folds``
        and ``g__estimator__alpha`` work on it, and ``g__alpha`` too.

        Parameters
        ----------
        **params : dict
            New values, by the names that ``get_params`` gives.

        Returns
        -------
        self
        """
        if "nuisances" in params:
            self.nuisances = params.pop("nuisances")
        entries, own = self._entries(), super().get_params(deep=False)
        nested: dict[str, dict[str, Any]] = defaultdict(dict)
        replaced, plain = {}, {}
        for key, value in params.items():
            name, _, rest = key.partition("__")
            if name in own:
                plain[key] = value
            elif name not in entries:
                raise ValueError(
                    f"Invalid parameter {name!r} for {type(self).__name__}."
                    + suggestion(name, [*own, *entries])
                )
            elif rest:
                nested[name][rest] = value
            else:
                replaced[name] = value
        for name, values in nested.items():
            current = replaced.get(name, entries[name])
            updated = _set_nested(name, current, values)
            if updated is not current:
                replaced[name] = updated
        if replaced:  # in a new dict, since the user's may serve other estimators
            self.nuisances = {**self.nuisances, **replaced}
        super().set_params(**plain)
        return self


def _is_bare(value: Any) -> bool:
    return not isinstance(value, Nuisance | FunctionNuisance)


def _short_names(parameters: dict[str, Any]) -> dict[str, Any]:
    """Keep those of a bare estimator that no option of Nuisance shadows."""
    return {
        key: value
        for key, value in parameters.items()
        if key.partition("__")[0] not in _NUISANCE_OPTIONS
    }


def _set_nested(name: str, value: Any, parameters: dict[str, Any]) -> Any:
    if not is_estimator(value):
        raise ValueError(f"Nuisance {name!r} is {value!r}, which has no parameters.")
    if not _is_bare(value):
        return value.set_params(**parameters)
    wrapper = Nuisance(value).set_params(
        **{
            key
            if key.partition("__")[0] in _NUISANCE_OPTIONS
            else f"estimator__{key}": v
            for key, v in parameters.items()
        }
    )
    has_options = any(
        parameters.get(key, default) is not default
        for key, default in _NUISANCE_OPTIONS.items()
        if key != "estimator"
    )
    return wrapper if has_options else wrapper.estimator
