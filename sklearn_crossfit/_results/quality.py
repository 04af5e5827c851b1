"""How well a nuisance predicts the variable that it is trained on."""

from typing import NamedTuple

import numpy as np

from .._data.containers import to_numpy
from .._data.rows import Rows
from .._data.variables import level_codes
from .._spec.signatures import Call
from .._training.readout import Readout


class Quality(NamedTuple):
    score: float  # R², which for probabilities is the Brier skill
    rmse: float


def names_to_score(readout: Readout) -> list[str]:
    mask = readout["rows"]
    names = [readout["response"], readout["by"], readout["vary"]]
    return [*filter(None, names), *(mask["required"].values() if mask else ())]


def paired(
    readout: Readout, predicted: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray, Rows]:
    """Return the response as numbers, its prediction at each row's own level of `by`
    or `vary`, and the rows that the nuisance applies to.
    """
    response, classes = str(readout["response"]), readout["classes"]
    if readout["rows"] is not None:
        # Outside these rows the response may be missing, or of another class.
        mask = to_numpy(Call(**readout["rows"])(rows)).astype(bool).reshape(-1)
        rows, predicted = rows.where(mask), predicted[mask]
    observed = rows[response]
    split_by = readout["by"] or readout["vary"]
    if split_by is not None:
        codes = level_codes(split_by, rows[split_by], readout["levels"])
        by_level = np.moveaxis(predicted, 2, 1) if readout["columnwise"] else predicted
        predicted = by_level[np.arange(len(rows)), codes]
    if classes is not None:
        codes = level_codes(response, observed.ravel(), classes).reshape(observed.shape)
        observed = codes if len(classes) == 2 else np.eye(len(classes))[codes]
    return observed, predicted, rows


def nuisance_quality(readout: Readout, predicted: np.ndarray, rows: Rows) -> Quality:
    observed, predicted, rows = paired(readout, predicted, rows)
    if not len(rows):
        return Quality(np.nan, np.nan)
    classes = readout["classes"]
    weights = rows["sample_weight"] if rows.has_variable("sample_weight") else None
    pooled = classes is not None and len(classes) > 2
    return r_squared(observed, predicted, weights, pooled)


def r_squared(
    observed: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray | None,
    pooled: bool = False,
) -> Quality:
    """Like `r2_score`, whose checks cost more than fitting a small linear model."""
    observed = observed.reshape(len(observed), -1).astype(float, copy=False)
    if predicted.size != observed.size:
        return Quality(np.nan, np.nan)
    total = len(observed) if weights is None else float(weights.sum())
    if not total:
        return Quality(np.nan, np.nan)

    def mean(terms: np.ndarray, times: np.ndarray | None = None) -> float:
        weighted = terms if weights is None else terms * weights
        return float(weighted.sum() if times is None else weighted @ times) / total

    errors, spreads = [], []
    for truth, guess in zip(
        observed.T, predicted.reshape(observed.shape).T, strict=True
    ):
        miss, centred = truth - guess, truth - mean(truth)
        errors.append(mean(miss, miss))
        spreads.append(mean(centred, centred))
    if pooled:
        errors, spreads = [sum(errors)], [sum(spreads)]
    scores = [
        1 - e / s if s else float(e == 0) for e, s in zip(errors, spreads, strict=True)
    ]
    return Quality(sum(scores) / len(scores), (sum(errors) / len(errors)) ** 0.5)
