"""Scores that are smooth in the parameter, but not linear."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .names import check_names


class Score:
    """The per-row terms of any smooth score, as a function of the parameters.

    A target that returns one gets standard errors. The engine pools the rows of all
    panels, solves ``sum(w * psi(theta)) = 0`` by Newton's method, and uses the sandwich
    formula with a numerical derivative. It applies ``sample_weight`` and ``groups``
    itself. If it finds no root, the repetition fails and says so. Where the score is
    linear, :class:`LinearScore` is faster.

    Parameters
    ----------
    psi : callable
        Maps ``theta``, shaped like ``start``, to the terms of the rows at hand: an
        array of shape (n,) for one parameter, or (n, k) for k. It must not jump, as
        the score of a quantile does.
    start : float or array of shape (k,)
        Where the search begins.
    names : sequence, default=None
        The names of the parameters.

    Examples
    --------
    A treatment that multiplies the outcome by ``exp(theta)``:

    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> from sklearn_crossfit import CrossFitEstimator, Nuisance, Score
    >>> def log_ratio(y, treatment, untreated, m):
    ...     def psi(theta):
    ...         return (y * np.exp(-theta * treatment) - untreated) * (treatment - m)
    ...     return Score(psi, start=0.0)
    >>> nuisances = {
    ...     "untreated": Nuisance(Ridge(), rows=lambda treatment: treatment == 0),
    ...     "m": Nuisance(LogisticRegression(), response="treatment"),
    ... }
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((5000, 2))
    >>> d = rng.binomial(1, 0.3 + 0.4 * X[:, 0])
    >>> y = rng.poisson((2 + 3 * X[:, 0]) * np.exp(0.5 * d))
    >>> model = CrossFitEstimator(log_ratio, nuisances, random_state=0)
    >>> round(model.fit(X, y, treatment=d).estimate_, 1)
    0.5
    """

    def __init__(
        self,
        psi: Callable[[Any], ArrayLike],
        start: ArrayLike,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        if not callable(psi):
            raise TypeError(
                "Score needs psi as a function of the parameters, such as "
                f"lambda theta: y - theta; got {type(psi).__name__}."
            )
        self.psi, self.start = psi, np.array(start, dtype=float)
        self.names = [names] if isinstance(names, str) else names
        if (
            self.start.ndim > 1
            or not self.start.size
            or not np.isfinite(self.start).all()
        ):
            raise ValueError(
                f"Score needs start as one finite number or several; got {self.start}."
            )
        check_names("Score", self.names, self.start.size)

    def __repr__(self) -> str:
        return f"<Score start={self.start} names={self.names}>"

    def _terms(self, theta: np.ndarray, n_rows: int) -> np.ndarray:
        """Return the terms with shape (n, k). They may be infinite or NaN."""
        k = len(theta)
        try:
            returned = self.psi(theta.copy() if self.start.ndim else theta[0])
        except OverflowError:  # math.exp, at a step that went too far
            return np.full((n_rows, k), np.inf)
        terms = np.asarray(returned, dtype=float)
        if terms.shape != (n_rows, k) and (k > 1 or terms.shape != (n_rows,)):
            raise ValueError(
                "The Score's psi must return a term for each row and parameter, of "
                f"shape {(n_rows, k) if k > 1 else (n_rows,)}; got {terms.shape}. Do "
                "not sum or average them."
            )
        return terms.reshape(n_rows, k)
