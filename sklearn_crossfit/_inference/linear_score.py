"""Scores that are linear in the parameter."""

from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .given import read_leverage
from .names import check_names
from .units import weighted


class LinearScore:
    """The per-row terms of a score ``psi = a * theta + b``.

    A target that returns one gets standard errors. The engine pools the rows of all
    panels and solves ``sum(w * psi) = 0``. It applies ``sample_weight`` and
    ``groups`` itself, so leave them out of ``a`` and ``b``.

    Parameters
    ----------
    a : float or array of shape (n,), (n, k) or (n, k, k)
        The derivative of the score. With shape (n, k, k) the k parameters are solved
        for together, and otherwise each by itself.
    b : array of shape (n,) or (n, k)
        The score at ``theta = 0``.
    names : sequence, default=None
        The names of the parameters.
    leverage : array of shape (n,) or like ``b``, default=None
        How much each row counts in each parameter, on any scale and before weights.
        None is ``abs(a)``. For an average effect it is the squared inverse-probability
        weight. It sets the correction for few units (see ``Estimates.df``), which
        applies to a fit with ``groups``, with ``sample_weight`` or with this.

    See Also
    --------
    Score : For a score that is not linear in the parameter.

    References
    ----------
    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018),
    "Double/debiased machine learning for treatment and structural parameters", The
    Econometrics Journal 21.

    Examples
    --------
    >>> from sklearn_crossfit import LinearScore
    >>> def partialling_out(y, treatment, g, m):
    ...     residual = treatment - m
    ...     return LinearScore(-residual**2, residual * (y - g))
    """

    leverage: np.ndarray | None = None

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        names: Sequence[Hashable] | None = None,
        *,
        leverage: ArrayLike | None = None,
    ) -> None:
        self.a, self.b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
        self.names = [names] if isinstance(names, str) else names
        shape = self.b.shape
        k = shape[1] if len(shape) == 2 else 1
        if len(shape) not in (1, 2) or self.a.shape not in (
            (),
            shape,
            shape[:1],
            (*shape[:1], k),
            (*shape[:1], k, k),
        ):
            raise ValueError(
                "LinearScore needs one term per row: b of shape (n,) or (n, k), and a "
                f"as a number, like b, or of shape (n, k, k); got a {self.a.shape} and "
                f"b {shape}. Do not sum or average them."
            )
        check_names("LinearScore", self.names, k)
        if leverage is not None:
            self.leverage = read_leverage(leverage, (1, shape[0], k))[0]

    def __repr__(self) -> str:
        return f"<LinearScore a{self.a.shape} b{self.b.shape} names={self.names}>"

    def _take(self, rows: np.ndarray) -> Self:
        part = object.__new__(type(self))
        vars(part).update(vars(self))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.ndim and name != "names":
                setattr(part, name, value[rows])
        return part

    # The rest is for parameters that are solved together.

    def _is_joint(self) -> bool:
        return self.a.ndim == 3 and self.a.shape[1] > 1

    def _slope(self, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of `a`, and of its absolute values."""
        w = np.ones(len(self.b)) if weights is None else weights
        return np.tensordot(w, self.a, 1), np.tensordot(w, np.abs(self.a), 1)

    def _psi(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self.a @ theta + self.b)

    def _diagonal(self) -> np.ndarray:
        return self.a.diagonal(axis1=1, axis2=2)


class FactoredScore(LinearScore):
    """A score whose `a` is minus each row's outer product of `left` and `right`.

    The products are never formed. With factors of shape (n, k), `b` may have several
    blocks of k columns, one for each outcome.
    """

    def __init__(
        self,
        left: np.ndarray,
        right: np.ndarray,
        b: np.ndarray,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        self.left, self.right, self.b, self.names = left, right, b, names
        self.n_blocks = b.shape[1] // left.shape[1]
        # The trace, which is all of `a` for one column, and finite if `a` is.
        self.a = -np.einsum("ij,ij->i", left, right)

    def _is_joint(self) -> bool:
        return self.left.shape[1] > 1

    def _slope(self, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        left, blocks = weighted(self.left, weights), np.eye(self.n_blocks)
        total, size = -left.T @ self.right, np.abs(left).T @ np.abs(self.right)
        return np.kron(blocks, total), np.kron(blocks, size)

    def _psi(self, theta: np.ndarray) -> np.ndarray:
        fitted = self.right @ theta.reshape(self.n_blocks, -1).T
        moved = fitted[:, :, None] * self.left[:, None, :]
        return np.asarray(self.b - moved.reshape(self.b.shape))

    def _diagonal(self) -> np.ndarray:
        return np.tile(-self.left * self.right, self.n_blocks)
