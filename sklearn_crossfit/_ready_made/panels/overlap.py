"""Whether each cohort has comparison units that resemble it."""

import numpy as np

from ..._messages import listing
from ..._results.evidence import Evidence
from ..checks.overlap import count_distinct
from .cells import Sample, floor_of

_EXTREME = 0.01
_NOTABLE_SHARE = 0.02
_LITTLE_VARIATION = 0.1  # of the cohort's indicator, left unexplained


def cohorts_overlap(seen: Evidence) -> str | None:
    design, clip = seen.coding.details, seen.coding.details["clip"]
    sample = Sample.of(seen["y"], seen["treatment"], None, None)
    clipped, poor = np.zeros(seen.data.n_rows, dtype=bool), set()
    for name, cell in design["models"].items():
        if name != cell["propensity"]:
            continue
        (treated, compared), chance = sample.sides(cell), seen[name]
        clipped |= compared & (1 - chance < floor_of(cell, clip))
        extreme = 1 - chance[treated] < floor_of(cell, max(clip, _EXTREME))
        either = treated | compared
        unexplained = np.mean((treated - chance)[either] ** 2) / treated[either].var()
        if (
            extreme.sum() > _NOTABLE_SHARE * either.sum()
            or unexplained < _LITTLE_VARIATION
            or not chance[compared].any()
        ):
            poor.add(cell["cohort"])
    seen.keep("n_clipped_", np.flatnonzero(clipped), count_distinct)
    if not poor:
        return None
    return (
        f"Poor overlap{seen.whose}: the features all but single out units of the "
        f"cohorts {listing(design['periods'][sorted(poor)])}, so those have no "
        "comparison units like them, and the result leans on extrapolation. Look in X "
        "for the date of adoption or what determines it, or use a smoother "
        "treatment_model."
    )
