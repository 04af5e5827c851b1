"""Whether a model's probabilities can be taken at their word."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._data.rows import Rows
from ..._engine.execution.jobs import Job
from ..._engine.results.evidence import Evidence
from ..._engine.results.quality import paired
from ..._engine.training.readout import Readout

# A fault must be large enough to matter, and too large to be chance. Sizes are shares
# of the response's variance.
_SHIFTED, _WORSE, _MISSCALED, _GROSS = 0.02, 0.05, 0.15, 0.2
_Z, _Z_OF_A_SMALL_GAP = 3.5, 8
_FEWEST_UNITS = 15  # effective rows or clusters; with fewer, chance cannot be told
_SMALL_SAMPLE = 30  # over the rows, this is what any model loses by being estimated


def calibration(job: Job, seen: Evidence) -> str | None:
    """Describe the probability models that are off, or worse than a constant."""
    data, doubts = job.data, []
    assigned = [exposure.nuisance for exposure in job.coding.exposures.values()]
    for name, values in seen.oof.items():
        readout = job.bounds[name].readout
        response = readout["response"] or ""
        has_two_arms = len(data.level_names.get(response, ())) == 2
        if values is None or not (response and (readout["classes"] or has_two_arms)):
            continue
        if fault := next(filter(None, _faults(job, readout, values)), None):
            trial = (
                " In a randomised trial, pass the known probability, as in "
                f"{response}_model=0.5."
            )
            doubts.append(
                f"The probabilities of {response} from {job.describe(name)} "
                f"{fault}{trial * (name in assigned)}"
            )
    return " ".join([*doubts, *_known_but_wrong(job)]) or None


def _faults(job: Job, readout: Readout, values: np.ndarray) -> Iterator[str | None]:
    data, groups = job.data, job.folds.groups
    weights = data.variables.get("sample_weight", np.ones(data.n_rows))
    everyone = Rows(data, np.arange(data.n_rows))
    for observed, predicted, rows in paired(readout, values, everyone):
        if not len(rows) or observed.size != predicted.size:
            continue
        clusters = None if groups is None else groups[rows.positions]
        columns = (part.reshape(len(rows), -1).T for part in (observed, predicted))
        for events, chances in zip(*columns, strict=True):
            yield _fault(events, chances, weights[rows.positions], clusters)


def _known_but_wrong(job: Job) -> Iterator[str]:
    variables, n_rows = job.data.variables, job.data.n_rows
    # Sampling weights may either restore the stated share or distort it.
    weightings = [np.ones(n_rows), variables.get("sample_weight")]
    for name, exposure in job.coding.exposures.items():
        if not (exposure.is_known and exposure.arms):
            continue
        known = variables[str(exposure.nuisance)].reshape(n_rows, -1)
        for arm, chances in enumerate(known.T, len(exposure.arms) - known.shape[1]):
            events = variables[name] == arm
            if all(
                _disagree(events, chances, weights / weights.sum(), job.folds.groups)
                for weights in weightings
                if weights is not None
            ):
                yield (
                    f"The known probability of {name} = {exposure.arms[arm]}"
                    f"{job.whose} averages {chances.mean():.3g}, but the observed "
                    f"share is {events.mean():.3g}. That biases the estimate. Check "
                    f"{name}_model: a single number is the chance of the arm that is "
                    "not the control."
                )
                break


def _disagree(
    events: np.ndarray,
    chances: np.ndarray,
    shares: np.ndarray,
    clusters: np.ndarray | None,
) -> bool:
    rate, misses = shares @ events, events - chances
    size = (shares @ misses) ** 2 / (rate * (1 - rate))
    # A stated number is often rounded, so a small gap needs more evidence.
    z = _Z if size > _GROSS else _Z_OF_A_SMALL_GAP
    return bool(size > _SHIFTED and _is_clear(misses, shares, clusters, z))


def _is_clear(
    terms: np.ndarray, shares: np.ndarray, clusters: np.ndarray | None, z: float = _Z
) -> bool:
    """Tell whether the mean of these terms is far from zero."""
    errors, units = shares * (terms - shares @ terms), shares
    if clusters is not None:
        errors, units = np.bincount(clusters, errors), np.bincount(clusters, shares)
    if _FEWEST_UNITS * (units @ units) > 1:
        return False
    return bool((shares @ terms) ** 2 > z**2 * (errors @ errors))


def _fault(
    events: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    clusters: np.ndarray | None,
) -> str | None:
    shares = weights / (weights.sum() or 1)
    rate, mean = shares @ events, shares @ chances
    variance, misses, centred = rate * (1 - rate), events - chances, chances - mean
    is_clear = partial(_is_clear, shares=shares, clusters=clusters)
    if variance < 1e-12:
        return None
    if (mean - rate) ** 2 > _SHIFTED * variance and is_clear(misses):
        return (
            f"are miscalibrated: out of fold they average {mean:.3g}, but the observed "
            f"share is {rate:.3g}. That can bias the estimate. Remove any class_weight "
            "or resampling, or wrap the model in CalibratedClassifierCV."
        )
    excess = misses**2 - (events - rate) ** 2
    allowed = _WORSE + _SMALL_SAMPLE * (shares @ shares)
    if shares @ excess > allowed * variance and is_clear(excess):
        return (
            "are worse than a constant out of fold (Brier skill "
            f"{-(shares @ excess) / variance:.2f}), so the model is overfitted. That "
            "adds noise to the estimate, and can bias it. Regularise the model, as "
            "with a larger min_samples_leaf."
        )
    spread, drift = shares @ centred**2, shares @ (misses * centred)
    is_off = drift > -spread and drift**2 > _MISSCALED * variance * spread
    if is_off and is_clear(misses * centred):
        return (
            f"are miscalibrated: they are too {'timid' if drift > 0 else 'extreme'} "
            f"(out-of-fold calibration slope {1 + drift / spread:.2g}, where 1 is "
            "right). That can bias the estimate. Tune the model's penalty, or wrap it "
            "in CalibratedClassifierCV."
        )
    return None
