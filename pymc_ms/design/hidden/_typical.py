"""Values of the outcomes' parameters that suit the data, whatever their units.

The default priors are centred on one distribution that is fitted to all of a column's values. A
state starts from the rows that are known to be in it. Failing those, the values are shared out by
size: the earliest state takes the end that the subjects' first rows lie nearest to.
"""

import math
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_ms.design._design import Design
from pymc_ms.design.hidden._signs import Marker, Seen
from pymc_ms.families._outcome import OutcomeData

_QUANTILES, _FEWEST_KNOWN = 100, 10


class Typical(NamedTuple):
    """Of one parameter: the centre of its default prior, its unit, and its starting value."""

    level: float
    unit: float
    start: float


def typical_values(design: Design, span: float) -> dict[int, Typical]:
    """By the slot of each parameter of an outcome or a missing covariate, and each visit rate."""
    emitter, seen = design.emitter, design.covariates.seen
    typical: dict[int, Typical] = {}
    for own in design.imputer.columns if design.imputer else ():
        for slot, (level, unit) in zip(own.slots, own.typical, strict=True):
            typical[slot] = Typical(level * (own.levels is None), unit, level)
    if emitter is None or seen is None:
        return typical
    pooled: dict[object, tuple[NDArray, NDArray]] = {}
    for marker, slots in zip(emitter.signs.markers, emitter.slots, strict=True):
        values, outcome = seen.values[:, emitter.signs.columns.index(marker.column)], marker.outcome
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[outcome.supports(values[rows])]
        if not (len(rows) and slots):
            typical |= dict.fromkeys(slots, Typical(0.0, 1.0, 0.0))
            continue
        if (key := (marker.column, outcome.form, *outcome.numbers)) not in pooled:
            pooled[key] = _fit(outcome, values[rows])
        levels, units = pooled[key]
        state = _fit(outcome, _share(design, seen, marker, rows, values[rows]), pooled[key])[0]
        starts = levels + 0.8 * np.clip(state - levels, -2 * units, 2 * units)
        typical |= zip(slots, map(Typical, levels, units, starts), strict=True)
    crude = (seen.is_prompted.sum() + 0.5) / (seen.watched.sum() + span)
    rate = Typical(-math.log(span), 1.0, math.log(crude))
    return typical | dict.fromkeys(emitter.rate_slots.values(), rate)


def _share(design: Design, seen: Seen, marker: Marker, rows: NDArray, values: NDArray) -> NDArray:
    """The values that a state starts from."""
    assert design.emitter is not None
    if (is_known := seen.certain[rows] == marker.state).sum() >= _FEWEST_KNOWN:
        return values[is_known]
    graph, initial = design.process.graph, design.process.initial
    sources = list(initial) if len(initial) == 1 else sorted(graph.initial)[:1]
    depth = nx.multi_source_dijkstra_path_length(graph.digraph, sources)
    states = [own.state for own in design.emitter.signs.markers if own.column == marker.column]
    states.sort(key=lambda state: (depth.get(state, len(graph.labels)), state))
    is_first = np.diff(design.covariates.subject[rows], prepend=-1) > 0
    falls = not is_first.all() and values[is_first].mean() > values[~is_first].mean()
    parts = np.array_split(np.sort(values)[:: -1 if falls else 1], len(states))
    return own if len(own := parts[states.index(marker.state)]) else values


def _fit(
    outcome: OutcomeData, values: NDArray, near: tuple[NDArray, NDArray] | None = None
) -> tuple[NDArray, NDArray]:
    """The linked parameters at about their most likely, and their units."""
    values = np.quantile(values, (np.arange(_QUANTILES) + 0.5) / _QUANTILES, method="nearest")

    def evaluate(point: NDArray) -> tuple[float, NDArray]:
        logs, *slopes = outcome.log_density(values, np.repeat(point[:, None], len(values), axis=1))
        return float(
            np.nan_to_num(logs.mean(), nan=-1e100, neginf=-1e100, posinf=-1e100)
        ), np.nan_to_num(slopes)

    def units_at(point: NDArray) -> NDArray:
        """Without a link, that is about the change that one value can tell."""
        sizes = np.sqrt(np.mean(evaluate(point)[1] ** 2, axis=1))
        plain = np.where(sizes > 0, 1 / np.maximum(sizes, 1e-300), values.std() or 1.0)
        return np.where([bool(link) for _, link in outcome.form.links], 1.0, plain)

    with np.errstate(all="ignore"):
        start = (
            max(outcome.guesses(values), key=lambda row: evaluate(row)[0])
            if near is None
            else near[0]
        )
        units = units_at(start) if near is None else near[1]

        def loss(steps: NDArray) -> tuple[float, NDArray]:
            """A light ridge holds a parameter that has no finite optimum."""
            value, slopes = evaluate(start + units * steps)
            return 1e-3 * steps @ steps - value, 2e-3 * steps - units * slopes.mean(axis=1)

        best = start + units * minimize(loss, 0 * start, jac=True, options={"gtol": 1e-3}).x
        return best, units_at(best)
