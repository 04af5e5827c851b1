"""A target with its nuisances: one namespace, checked as a whole."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..._data.variables import STANDARD_VARIABLES
from ..._messages import listing, nearest, suggestion, warn
from .learners import tags_of
from .nuisance import FunctionNuisance
from .recipes import Recipe, dependencies, read_recipe
from .settings import Settings
from .signatures import Call, as_call

MAX_DEPTH = 100

RESERVED_NAMES = frozenset(
    ["X", "model", "target", "nuisances", "variables", *STANDARD_VARIABLES]
    + [field.name for field in fields(Settings)]
)


@dataclass(frozen=True, eq=False)
class Method:
    target: Call
    recipes: dict[str, Recipe]  # those in use, each after its dependencies
    unused: dict[str, Recipe]
    settings: Settings
    refit: str | None = None  # the nuisance that is trained last, once, on all rows

    @property
    def outputs(self) -> tuple[str, ...]:
        """The nuisances that the target asks for."""
        return dependencies([self.target], self.recipes)

    def requests(self) -> Iterator[tuple[str, Recipe | None, Call]]:
        """Yield every call with a phrase for messages and the recipe it is part of."""
        yield "The target", None, self.target
        for name, recipe in self.recipes.items():
            for role, call in recipe.calls.items():
                yield f"The {role.partition('[')[0]} of nuisance {name!r}", recipe, call

    def variable_names(self) -> set[str]:
        """Return the variables that some function needs or would accept."""
        names = {
            name
            for _, _, call in self.requests()
            for name in (*call.names, *call.optional)
        }
        return names - {"X", "model", *self.recipes}


def read_method(
    target: Any, nuisances: Any, settings: Settings, refit: str | None = None
) -> Method:
    """Check all that can be checked without data."""
    if not isinstance(nuisances, Mapping) or not nuisances:
        raise ValueError(
            "nuisances must be a dict with at least one entry, such as "
            f"{{'g': Nuisance(Ridge())}}; got {nuisances!r}."
        )
    for name in nuisances:
        _check_name(name)
    recipes = {name: read_recipe(name, value) for name, value in nuisances.items()}
    call = _read_target(target, list(recipes), settings.mode)
    used: dict[str, Recipe] = {}
    heights: dict[str, int] = {}
    for name in (*dependencies([call], recipes), *([refit] if refit else [])):
        _visit(name, [], recipes, used, heights)
    unused = {name: recipe for name, recipe in recipes.items() if name not in used}
    method = Method(call, used, unused, settings, refit)
    if refit is not None and recipes[refit].is_frozen:
        raise ValueError(
            f"refit=True would train nuisance {refit!r} on all rows, but it is frozen. "
            "Set refit=False, or remove the FrozenEstimator."
        )
    _check_roles(method)
    _check_shared_windows(method)
    return method


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not name:
        raise ValueError(f"A nuisance's name must be non-empty text; got {name!r}.")
    if name in RESERVED_NAMES:
        raise ValueError(
            f"A nuisance cannot be named {name!r}: that name is reserved for a "
            f"variable, an argument or a parameter. Rename it, say to '{name}_hat'."
        )
    if "__" in name or name.endswith("_"):
        raise ValueError(
            f"A nuisance cannot be named {name!r}: '__' separates nested parameters, "
            "so a name can neither hold it nor end in '_'. Rename it."
        )


def _read_target(target: Any, names: list[str], mode: str) -> Call:
    if target is None and mode == "predict" and len(names) == 1:
        return as_call(names[0], "The target")
    if not callable(target):
        raise ValueError(
            f"target must be a function that asks by name for variables and for the "
            f"nuisances {listing(names)}; got {target!r}. None works only in predict "
            "mode with a single nuisance."
        )
    return target if isinstance(target, Call) else as_call(target, "The target")


def _visit(
    name: str,
    path: list[str],
    recipes: dict[str, Recipe],
    used: dict[str, Recipe],
    heights: dict[str, int],
) -> int:
    if name in path:
        cycle = " -> ".join([*path[path.index(name) :], name])
        raise ValueError(f"The nuisances form a cycle: {cycle}. Remove one dependency.")
    if len(path) + heights.get(name, 1) > MAX_DEPTH:
        raise ValueError(
            f"The graph is more than {MAX_DEPTH} nuisances deep. Shorten its chains."
        )
    if name not in used:
        below = [
            _visit(dependency, [*path, name], recipes, used, heights)
            for dependency in dependencies(recipes[name].calls.values(), recipes)
        ]
        heights[name] = 1 + max(below, default=0)
        used[name] = recipes[name]
    return heights[name]


def _check_roles(method: Method) -> None:
    for name, recipe in method.recipes.items():
        for role in ("by", "vary"):
            source = getattr(recipe.declared, role, None)
            if source == "X" or source in method.recipes:
                raise ValueError(
                    f"{role} of nuisance {name!r} must be a discrete variable, and "
                    f"{source!r} is no variable."
                )
        if isinstance(recipe.declared, FunctionNuisance):
            declared = recipe.declared
            for renamed in (declared.fit_deps, declared.predict_deps):
                for other in (renamed or {}).values():
                    if other not in method.recipes:
                        raise ValueError(
                            f"Nuisance {name!r} maps an argument to {other!r}, which "
                            "is no nuisance."
                            + suggestion(other, [*method.recipes, *method.unused])
                        )


def _check_shared_windows(method: Method) -> None:
    recipes = method.recipes | method.unused
    for name in recipes:
        path = [name]
        while (other := recipes[path[-1]].declared.window_of) is not None:
            start = f"Nuisance {path[-1]!r} has window_of={other!r}, which"
            if other not in recipes:
                raise ValueError(f"{start} is no nuisance.{suggestion(other, recipes)}")
            if other in path:
                cycle = " -> ".join([*path[path.index(other) :], other])
                raise ValueError(
                    f"window_of forms a cycle: {cycle}. Remove it from one of them, "
                    "which then gets a window of its own."
                )
            if recipes[other].is_frozen or (
                other in method.unused and name in method.recipes
            ):
                why = "frozen" if recipes[other].is_frozen else "not used by the target"
                raise ValueError(
                    f"{start} is {why} and so has no window. Name a nuisance that is "
                    "trained, or remove window_of."
                )
            path.append(other)


def does_without_y(recipe: Recipe) -> bool:
    """Tell whether the response is only the default, on a learner that needs none."""
    if getattr(recipe.declared, "response", None) != "y":
        return False
    tags = tags_of(recipe.declared.estimator)
    if tags is None or tags.target_tags.required:
        return False
    return recipe.is_transformer or tags.estimator_type in (
        "clusterer",
        "density_estimator",
        "outlier_detector",
    )


def check_variable_names(method: Method, variables: Collection[str]) -> None:
    nuisances = [*method.recipes, *method.unused]
    for name in variables:
        if name in nuisances or name in ("X", "model"):
            raise ValueError(
                f"{name!r} is the name of a variable, but it is taken by "
                f"{'a nuisance' if name in nuisances else 'the engine'}. Rename one."
            )


def check_coverage(method: Method, variables: Collection[str] | None) -> None:
    """Check that something provides every name. With `variables` None, before any
    data, an unknown name is a variable unless it resembles an unused nuisance.
    """
    nuisances = [*method.recipes, *method.unused]
    known = {"X", *nuisances, *(STANDARD_VARIABLES if variables is None else variables)}
    for purpose, recipe, call in method.requests():
        for name in call.names:
            if name in known:
                continue
            if variables is None and nearest(name, method.unused) is None:
                continue
            if (
                recipe
                and call is recipe.to_fit.get("response")
                and does_without_y(recipe)
            ):
                continue
            raise ValueError(_unprovided(purpose, name, sorted(known)))
    if not method.recipes:
        raise ValueError(
            "The target asks for no nuisance. Give it a required argument named after "
            f"each that it needs: {listing(nuisances)}."
        )
    for purpose, _, call in method.requests():
        for name in set(call.optional) & set(method.recipes):
            warn(
                f"{purpose} has a default for {name!r}, so it will not get that "
                "nuisance. Remove the default if it should."
            )
    for name in method.unused:
        warn(f"Nuisance {name!r} is not used by the target and will not be fitted.")


def _unprovided(purpose: str, name: str, known: list[str]) -> str:
    if name == "y":
        return (
            f"{purpose} requires y to be passed, but the target y is None. Pass y, or "
            "set response=None for an unsupervised learner."
        )
    hint = "" if name in STANDARD_VARIABLES else suggestion(name, known)
    return (
        f"{purpose} asks for {name!r}, which nothing provides.{hint} To give a "
        f"variable, pass {name}=... to fit, or take it from a column of X with "
        f"variables={{{name!r}: ...}}."
    )
