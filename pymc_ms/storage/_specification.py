"""A model's specification as plain values, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ms._messages import listing, show
from pymc_ms.design._options import Logit, Options
from pymc_ms.design._specification import Specification
from pymc_ms.design._study import Settled, Study
from pymc_ms.errors import ModelError
from pymc_ms.families._base import EventEdge, FamilyData, family_data
from pymc_ms.families._custom import Custom
from pymc_ms.families._registry import FAMILIES, hazard_rows
from pymc_ms.graph import StateGraph
from pymc_ms.storage._signs import read_signs, values_in, write_signs
from pymc_ms.storage._values import as_tuple

_BY_NAME: dict[str, Any] = {family.__name__: family for family in FAMILIES}
#: A record is saved as its fields in these orders, whatever their order in the code.
_LOGIT = ("name", "role", "key", "given")
_EVENT = ("name", "events", "happened", "after")


def _fingerprint(family: FamilyData, values: list[float], span: float) -> list[float]:
    """A custom family's hazards near the estimates, by which it is known again."""
    return (
        hazard_rows(family, np.array(values), span * np.array([0.1, 0.5, 1, 2]))[:2]
        .ravel()
        .tolist()
    )


def write_specification(study: Study, estimates: np.ndarray) -> dict[str, Any]:
    """Everything but the data and the priors."""
    design, transitions = study.design, []
    starting = np.append(estimates[: design.n_searched], 1.0)
    for pair, hazard in zip(study.graph.pairs, design.hazards, strict=True):
        family, settings = hazard.family, dict(hazard.family.settings)
        if "k" in settings:
            settings["bounds"] = hazard.constants[:2]
        if family.is_a(Custom):
            at = [
                float(study.scaling.mean(hazard.slot + i) @ starting) for i in range(family.n_slots)
            ]
            settings["check"] = (
                at,
                study.exposure.span,
                _fingerprint(family, at, study.exposure.span),
            )
        transitions.append(
            {
                "edge": pair,
                "family": next(kind.__name__ for kind in (*FAMILIES, Custom) if family.is_a(kind)),
                "settings": settings,
                "parameters": family.values,
                "ph": family.ph,
                "clock": family.clock,
                "event": family.event and as_tuple(family.event, _EVENT),
            }
        )
    return {
        "transitions": transitions,
        "logits": [as_tuple(logit, _LOGIT) for logit in study.specification.logits],
        "fix": {
            name: equal for name, equal in design.constraints.items() if not isinstance(equal, str)
        },
        "tie": [
            [equal, name]
            for name, equal in design.constraints.items()
            if isinstance(equal, str) and equal != name
        ],
        "piecewise": design.process.piecewise,
        "tol": study.tol,
        "coefficients": design.names,
        "missing": study.specification.options.missing,
        "advance": design.covariates.grows,
        "advancing": design.covariates.advancing,
        "origin_range": study.origin_range,
        "impute": study.specification.impute,
        "levels": {own.column: own.levels for own in design.imputer.columns}
        if design.imputer
        else {},
    } | write_signs(study, estimates)


def formulas_in(specification: Mapping[str, Any]) -> list[str]:
    """Every string that will be evaluated."""
    given = [
        v for own in specification["transitions"] for v in (*own["parameters"].values(), own["ph"])
    ]
    given += [
        v
        for own in specification["transitions"]
        if own["family"] != "Custom"
        for v in own["settings"].values()
    ]
    return [
        formula
        for formula in [
            *given,
            *values_in(specification),
            *(f"`{name}` + {own}" for name, own in specification.get("impute", {}).items()),
            *specification.get("impute", {}).values(),
            *(logit[3] for logit in specification["logits"]),
        ]
        if isinstance(formula, str)
    ]


def read_specification(
    specification: Mapping[str, Any], custom: Any
) -> tuple[Specification, Settled]:
    """The model, and what it had learnt. ``custom`` is a `Custom`, or those by transition."""
    transitions = {}
    for own in specification["transitions"]:
        if own["family"] == "Custom":
            family = _handed_back(own, custom)
        else:
            family = family_data(
                _BY_NAME[own["family"]](
                    **own["settings"], **own["parameters"], ph=own["ph"], clock=own["clock"]
                )
            )
        if own["event"] is not None:
            name, events, happened, after = own["event"]
            event = EventEdge(
                name, events, frozenset(happened), {e: frozenset(s) for e, s in after.items()}
            )
            family = replace(family, event=event)
        transitions[own["edge"]] = family
    logits = [Logit(**dict(zip(_LOGIT, own, strict=True))) for own in specification["logits"]]
    options = {key: specification[key] for key in ("fix", "tie", "piecewise", "tol")}
    options |= {
        key: specification[key] for key in ("missing", "advance", "impute") if key in specification
    }
    graph = StateGraph(transitions)
    signs = read_signs(specification, graph, custom)
    model = Specification(graph, list(transitions.values()), logits, Options(**options), signs)
    settled = Settled(
        advancing=specification.get("advancing"),
        origin_range=specification.get("origin_range"),
        levels=specification.get("levels", {}),
    )
    return model.checked(), settled


def _handed_back(own: Mapping[str, Any], custom: Any) -> FamilyData:
    edge, name = own["edge"], "{}->{}".format(*own["edge"])
    given = custom.get(edge, custom.get(name)) if isinstance(custom, Mapping) else custom
    if isinstance(given, FamilyData):  # the fit's own, when a file is checked as it is written
        return given
    if not isinstance(given, Custom):
        raise ModelError(
            f"{name} has a Custom family ({show(own['settings']['cumulative_hazard'])}, with "
            f"{listing(own['parameters'])}), and a file holds no code. Hand it back, as in "
            f"ms.load(path, custom={{{edge!r}: family}})."
        )
    data = family_data(given)
    at, span, expected = own["settings"]["check"]
    is_same = (
        list(data.values) == list(own["parameters"])
        and data.settings["positive"] == own["settings"]["positive"]
    )
    if not (
        is_same and np.allclose(_fingerprint(data, at, span), expected, rtol=1e-8, equal_nan=True)
    ):
        raise ModelError(
            f"The Custom family given for {name} is not the one that was fitted: its parameters or "
            "hazards differ."
        )
    return replace(data, values=own["parameters"], ph=own["ph"], clock=own["clock"])
