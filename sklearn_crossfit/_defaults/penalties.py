"""Ridge coefficients, with a penalty for each term.

The penalties are learned from the marginal likelihood. Strong terms are then hardly
shrunk, which keeps regularisation bias out of the effect, and useless ones vanish,
without the cost of cross-validation.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, logit

from .clusters import Sample, cluster_mates, icc
from .terms import (
    FIRST_ROWS,
    FREE,
    LINE,
    PAIR,
    Terms,
    evaluate_terms,
    layout,
    row_blocks,
)

_UNDERSMOOTH = 5.0
# A term is dropped once its prior variance is this small against its sampling variance.
_NEGLIGIBLE = 1e-2


def fit_coefficients(
    sample: Sample, model: Terms, logistic: bool, cautious: bool = False
) -> tuple[np.ndarray, np.ndarray, float]:
    """Set the coefficients; return the first rows' basis, the priors and the noise.

    The last two are variances. A logistic fit starts from any earlier coefficients.
    """
    X, y, weight, groups = sample
    kind, term, shape = layout(model)
    # A two-valued last column may be a treatment, whose effect must not shrink.
    if not cautious and len(np.unique(X[:, -1])) == 2:
        kind[X.shape[1]] = FREE
    hurdle = _hurdles(model)[term] * (2 if cautious else 1)
    variance = np.where(kind == PAIR, 0.02, 0.1)
    variance[kind == FREE] = 4.0 if logistic else 1e4
    variance[0] = 1e4
    coef, n_newton = np.zeros(len(kind)), 1
    if logistic:
        start = model.get("coef", [logit((weight @ y + 0.5) / (weight.sum() + 1))])
        coef[: len(start)], n_newton = start, 2 if "coef" in model else 6
    # The basis of a whole large sample would not fit in memory.
    first = sample.take(slice(FIRST_ROWS))
    kept = evaluate_terms(first.X, model)
    others = cluster_mates(weight, groups)
    between = icc(kept.T, first.weight, first.groups)
    shared = icc(y, weight, groups)
    # A few rows or groups are easily told apart by chance, most of all by a curve.
    scarcity = (1 + others * shared * between) / len(y)
    hurdle *= 1 + scarcity * np.where(kind > LINE, 30, 15)
    uneven = _heteroscedasticity(kept.T, first) if cautious else 1
    noise, typical = 1.0, 0.1
    for _ in range(n_newton):
        # A variance that has reached zero stays there, so its term is skipped.
        live = np.flatnonzero(variance)
        gram, moment = np.zeros((len(coef), len(coef))), np.zeros(len(coef))
        for part in row_blocks(len(y)):
            early = part.stop <= FIRST_ROWS
            basis = kept[live, part] if early else evaluate_terms(X[part], model, live)
            fitted = coef[live] @ basis
            residual, curvature = working_response(sample.take(part), fitted, logistic)
            moment[live] += basis @ (curvature * (fitted + residual))
            basis *= np.sqrt(curvature)
            gram[np.ix_(live, live)] += basis @ basis.T
        for step in range(18 // n_newton if logistic else 12):
            effect = 1 + others * shared * between
            inflation = uneven * effect
            coef, dof = _ridge(gram, moment, variance * shape / (noise * inflation))
            variance, typical = _update_variances(
                variance, typical, coef**2 / shape, dof, kind, term, hurdle
            )
            if logistic:
                # Separable classes would drive the log-odds to infinity.
                variance[1:] = np.minimum(variance[1:], 4.0)
            # Residuals are costly, and without groups only the noise needs them.
            if groups is None and (logistic or step % 3):
                continue
            residual = first.y - (expit(coef @ kept) if logistic else coef @ kept)
            # Residuals lack the share of the noise that the terms have absorbed.
            absorbed = dof * effect / len(y)
            left = max(1 - absorbed.sum(), 0.5 / len(y))
            shared = icc(residual, first.weight, first.groups) * left
            shared = min(shared + absorbed @ between, 1)
            if not logistic:
                # A sandwich is right for precision and sampling weights alike.
                noise = np.sum((first.weight * residual) ** 2) / first.weight.sum()
                noise = max(noise / left, 1e-6)
    prior = variance * shape / inflation
    if not (logistic or cautious):
        # Shrinkage that is best for prediction still biases an effect estimate.
        coef = _ridge(gram, moment, _UNDERSMOOTH * prior / noise)[0]
    model["coef"] = coef
    return kept, prior, noise


def _hurdles(model: Terms) -> np.ndarray:
    """Return roughly the squared z-score that each term needs to stay in the model."""
    doubt = model["doubt"]
    lines, curves = np.full(1 + len(doubt), 1.4), 1 + 0.4 * doubt[model["curved"]]
    pairs = 2 + 1.6 * doubt[model["pairs"]].sum(axis=0)
    found = [1.3] * len(model["surfaces"]) + [2] * len(model["steps"])
    return np.concatenate([lines, curves, pairs, found])


def _heteroscedasticity(basis: np.ndarray, sample: Sample) -> np.ndarray:
    """Return how much noisier than average the rows are that each term rests on."""
    _, y, weight, _ = sample
    leverage = (basis - weight @ basis / weight.sum()) ** 2
    square = (weight * (y - weight @ y / weight.sum())) ** 2
    expected = weight**2 @ leverage * square.sum() / (weight @ weight)
    return np.maximum(square @ leverage / (expected + 1e-12), 1)


def working_response(
    sample: Sample, fitted: np.ndarray, logistic: bool, floor: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and weights whose least-squares fit is a Newton step."""
    if not logistic:
        return sample.y - fitted, sample.weight
    proba = expit(fitted)
    error = sample.y - proba
    # The floor keeps a step short where the model is confidently wrong.
    curvature = np.maximum(proba * (1 - proba), floor or np.abs(error) / 10) + 1e-12
    return error / curvature, sample.weight * curvature


def _ridge(
    gram: np.ndarray, moment: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the degrees of freedom each one uses."""
    live = np.flatnonzero(variance * gram.diagonal() > _NEGLIGIBLE)
    coef, dof = np.zeros((2, len(moment)))
    if len(live):
        # The cap keeps the system positive definite when y has no noise.
        root = np.sqrt(np.minimum(variance[live], 1e10 / gram.diagonal()[live]))
        system = gram[live][:, live] * np.outer(root, root) + np.eye(len(live))
        inverse = lapack.dtrtri(np.linalg.cholesky(system), lower=True)[0]
        coef[live] = root * (inverse.T @ (inverse @ (root * moment[live])))
        dof[live] = 1 - np.sum(inverse**2, axis=0)
    return coef, dof


def _update_variances(
    variance: np.ndarray,
    typical: float,
    energy: np.ndarray,
    dof: np.ndarray,
    kind: np.ndarray,
    term: np.ndarray,
    hurdle: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Take one step of MacKay's fixed-point iteration for the prior variances.

    Lines share a Student prior whose scale, `typical`, is learned too. Many weak
    confounders then keep one another in, but one strong line does not keep noise in.
    """
    lines = kind == LINE
    growth = np.sum(energy[lines] / (variance[lines] + 1e-100))
    typical *= growth / (hurdle[lines] @ dof[lines] + 1e-12)
    energy = np.bincount(term, energy)[term] + lines * typical
    dof = np.bincount(term, dof)[term] + lines
    updated = energy / (hurdle * dof + 1e-12)
    return np.where(kind == FREE, variance, updated), typical
