"""Outcomes and visit rates as plain values, and back. A distribution is stored by its name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.design._study import Study
from pymc_ms.design.hidden._signs import Marker, Signs
from pymc_ms.errors import ModelError
from pymc_ms.families._outcome import KNOWN, Outcome, OutcomeData, outcome_data
from pymc_ms.graph import StateGraph

_VALUES = np.array([0.0, 0.3, 1.0, 2.0, 7.0])


def _fingerprint(outcome: OutcomeData, point: list[float]) -> NDArray:
    """A distribution's log density near the estimates, by which it is known again."""
    free = np.repeat(np.reshape(point, (-1, 1)), len(_VALUES), axis=1).astype(float)
    return np.nan_to_num(outcome.log_density(_VALUES, free)[0], nan=0, posinf=1, neginf=-1)


def write_signs(study: Study, estimates: NDArray) -> dict[str, Any]:
    """The keys of a specification that hold them."""
    if (emitter := study.design.emitter) is None:
        return {}
    point, markers = np.append(estimates[: study.design.n_searched], 1.0), []
    for (column, state, outcome), slots in zip(emitter.signs.markers, emitter.slots, strict=True):
        name = next((name for name, dist in KNOWN.items() if dist is outcome.form.dist), None)
        own = {"column": column, "state": state, "dist": name, "parameters": dict(outcome.values)}
        if name is None:
            at = [float(study.scaling.mean(slot) @ point) for slot in slots]
            own["check"] = outcome.name, at, _fingerprint(outcome, at).tolist()
        markers.append(own)
    return {"outcomes": markers, "visit_rates": dict(emitter.signs.visit_rates)}


def values_in(specification: Mapping[str, Any]) -> list[Any]:
    """Every formula and number."""
    given = [v for own in specification.get("outcomes", ()) for v in own["parameters"].values()]
    return [*given, *specification.get("visit_rates", {}).values()]


def read_signs(specification: Mapping[str, Any], graph: StateGraph, custom: Any) -> Signs:
    """``custom`` hands back the distributions that have no name."""
    markers = []
    for own in specification.get("outcomes", ()):
        if own["dist"] is None:
            outcome = _handed_back(own, graph.labels[own["state"]], custom)
        else:
            outcome = outcome_data(Outcome(KNOWN[own["dist"]], **own["parameters"]))
        markers.append(Marker(own["column"], own["state"], outcome))
    return Signs(len(graph.labels), markers, specification.get("visit_rates", {}))


def _handed_back(own: Mapping[str, Any], label: Any, custom: Any) -> OutcomeData:
    column, (name, at, expected) = own["column"], own["check"]
    given = custom
    if isinstance(custom, Mapping):
        keys = [(label, column), (column, label), f"{label}~{column}", column]
        given = next((custom[key] for key in keys if key in custom), None)
        given = given.get(label) if isinstance(given, Mapping) else given
    if isinstance(given, OutcomeData):  # the fit's own, when a file is checked as it is written
        return given
    dist = outcome_data(given).form.dist if isinstance(given, Outcome) else given
    if not callable(dist):
        raise ModelError(
            f"{label}~{column} has a distribution of your own ({show(name)}, with "
            f"{listing(own['parameters'])}), and a file holds no code. Hand it back, as in "
            f"ms.load(path, custom={{{column!r}: distribution}})."
        )
    outcome = outcome_data(Outcome(dist, **own["parameters"]))
    if not np.allclose(_fingerprint(outcome, at), expected, rtol=1e-8):
        raise ModelError(
            f"The distribution given for {label}~{column} is not the one that was fitted: its "
            "densities differ."
        )
    return outcome
