"""Subgroups and projections under fixed effects.

Demeaning mixes rows whose effects differ, so the score cannot be solved in each
subgroup by itself. The treatment's interactions are demeaned, and solved together.
"""

from functools import wraps
from typing import Any

import numpy as np

from ..._estimators.inference import Inference, kept
from ..._inference.basis import as_basis, read_basis
from ..._inference.estimates import Estimates, assemble
from ..._inference.influence import influence_of, weighted
from ..._inference.labels import read_labels
from ..._inference.newton import inverse_of
from ..._inference.solving import SINGULAR
from ..formulas import as_columns, doses
from ..rows import repetitions
from .absorbing import absorb
from .within import restored

_MAX_CELLS = 50_000_000  # rows times columns


@wraps(Inference.effects_by)
def effects_by(self: Any, labels: Any) -> Estimates:
    separate: Estimates = Inference.effects_by(self, labels)
    if not self._coding.details:
        return separate
    codes, levels = read_labels(labels, self.folds_.shape[1], None)
    if len(codes) * len(levels) > _MAX_CELLS:
        raise ValueError(
            f"With fixed effects, rows times subgroups may be at most {_MAX_CELLS:,}; "
            f"these are {len(codes):,} times {len(levels):,}. Merge subgroups."
        )
    return _together(self, np.eye(len(levels))[codes], separate)


@wraps(Inference.project)
def project(self: Any, basis: Any, intercept: bool = True) -> Estimates:
    separate: Estimates = Inference.project(self, basis, intercept)
    if not self._coding.details:
        return separate
    return _together(self, read_basis(as_basis(basis), intercept)[0], separate)


def _together(self: Any, basis: np.ndarray, like: Estimates) -> Estimates:
    """`like` has passed the checks of the arguments, and lends its names."""
    coding, scores = self._coding, kept(self, "scores")
    factors, weights = coding.details["factors"], scores["weights"]
    basis, triangle = np.linalg.qr(basis)  # a year and its square would lose digits
    back, estimates, influence = np.linalg.inv(triangle), [], []
    for seen in repetitions(self):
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
        noise = restored(outcomes - right @ root, left, coding, weights)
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
