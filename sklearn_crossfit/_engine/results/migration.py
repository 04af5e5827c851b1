"""Bringing the attributes of an estimator from an earlier format up to date."""

from typing import Any

import numpy as np

from ..._stored import check_format


def migrate(attributes: dict[str, Any]) -> None:
    check_format(attributes["_state"]["format"])
    if attributes["_state"]["format"] == 1:
        _from_format_1(attributes)


def _from_format_1(attributes: dict[str, Any]) -> None:
    state = attributes["_state"] = dict(attributes["_state"])
    extra, coding = state.pop("extra"), state["coding"]
    exposures = {
        name: _exposure(name, coding, state["variable_names"] + list(state["readouts"]))
        for name in ("treatment", "instrument")
        if name in coding
    }
    kept: dict[str, Any] = {}
    if "overlap" in extra:
        counts = extra["overlap"]
        # With several arms, only each one's probability among all rows was counted.
        kept["overlap"] = {
            "edges": np.linspace(0, 1, counts.shape[1] + 1),
            "counts": counts[None] if len(counts) == 2 else counts[:, None],
        }
    estimand = attributes.get("estimand")
    if "arm_means_" in attributes:
        if len(coding["treatment"]["arms"]) > 2:  # the parameter may have been reset
            estimand = "att" if attributes["arm_means_"].index.nlevels > 1 else "ate"
        means = [attributes.pop("arm_means_"), attributes.pop("arm_stderrs_")]
        kept["unreported"] = np.array(means)
    for name in ("arms_", "effect_names_"):  # read from the coding now
        attributes.pop(name, None)
    state.update(
        format=2,
        coding={
            "exposures": exposures,
            "classes": coding.get("y"),
            "certain": coding.get("certain"),
            "estimand": estimand,
        },
        aggregators=extra.get("aggregators", ("mean", "median")),
        target=extra.get("target"),
        outputs=extra.get("outputs", []),
        names=extra.get("parameter_names") or extra.get("column_names"),
        n_columns=extra.get("n_columns"),
        kept=kept,
        about=None,
    )
    attributes["warnings_"] = []  # they were not kept


def _exposure(name: str, coding: dict[str, Any], used: list[str]) -> dict[str, Any]:
    old, known = coding[name], coding[name]["known"] or {}
    has_propensity = "propensity" in used and (
        name == "instrument" or "instrument" not in coding
    )
    return {
        "arms": old["arms"],
        "names": old["names"],
        "nuisance": "propensity" if has_propensity else f"{name}_mean",
        "is_binary": bool(old["binary"]),
        "known_numbers": known.get("numbers"),
        "known_columns": known.get("order"),
        "floors": [coding["clip"]] * len(old["arms"] or ()) if has_propensity else None,
    }
