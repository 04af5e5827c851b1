"""Subgroups and projections under fixed effects.

Demeaning mixes rows whose effects differ, so the score cannot be solved in each
subgroup by itself. The treatment's interactions are demeaned, and solved together.
"""

from typing import Any

import numpy as np

from ..._inference.basis import as_basis, read_basis
from ..._inference.estimates import Estimates, assemble
from ..._inference.influence import influence_of, weighted
from ..._inference.labels import read_labels
from ..._inference.newton import inverse_of
from ..._inference.solving import SINGULAR
from ..formulas import as_columns, doses
from .absorbing import absorb
from .within import restored

_MAX_CELLS = 50_000_000  # rows times columns


def subgroup_basis(labels: Any, n_rows: int) -> np.ndarray:
    codes, levels = read_labels(labels, n_rows, None)
    if len(codes) * len(levels) > _MAX_CELLS:
        raise ValueError(
            f"With fixed effects, rows times subgroups may be at most {_MAX_CELLS:,}; "
            f"these are {len(codes):,} times {len(levels):,}. Merge subgroups."
        )
    return np.eye(len(levels))[codes]


def projection_basis(basis: Any, intercept: bool) -> np.ndarray:
    return read_basis(as_basis(basis), intercept)[0]


def together(fitted: Any, basis: np.ndarray, like: Estimates) -> Estimates:
    """`like` has passed the checks of the arguments, and lends its names."""
    coding, scores = fitted._coding, fitted._scores()
    details = fitted._fixed_effects
    factors, weights = details["factors"], scores["weights"]
    basis, triangle = np.linalg.qr(basis)  # a year and its square would lose digits
    back, estimates, influence = np.linalg.inv(triangle), [], []
    for seen in fitted._repetitions():
        treatment = doses(seen["treatment"], coding.treatment.n_arms)
        left = treatment - seen["treatment_mean"]
        right = treatment - seen.get("treatment_twin", seen["treatment_mean"])
        right += treatment - absorb(treatment, factors, weights)
        left, right = (absorb(basis * v, factors, weights) for v in (left, right))
        left, outcomes = (
            weighted(left, weights),
            as_columns(seen["y"] - seen["outcome"]),
        )
        inverse = inverse_of(left.T @ right, abs(left).T @ abs(right), SINGULAR)
        if inverse is None:
            raise ValueError(
                "In some subgroup, or along some column, the fixed effects absorb all "
                "of the treatment. Merge subgroups, or use fewer columns."
            )
        root = inverse @ left.T @ outcomes
        noise = restored(outcomes - right @ root, left, coding, details, weights)
        terms = (left @ (back @ inverse).T)[:, :, None] * noise[:, None, :]
        estimates.append((back @ root).ravel())
        influence.append(terms.reshape(len(terms), -1))
    return assemble(
        np.array(estimates),
        influence_of(influence, scores["clusters"]),
        like._state["names"],
        scores["aggregator"],
        quantity=like._state["quantity"],
        projection=like._state["projection"],
    )
