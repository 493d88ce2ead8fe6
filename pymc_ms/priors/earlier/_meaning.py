"""What a model's coefficients say at some probes, in a form that no coding of covariates changes.

That is each parameter's linked value, in the new model's unit of time. A hazard ratio r is folded
into the parameter that can absorb it: log rate + r, or a Weibull's log scale − r/shape. Two models
of one family that agree in these have the same hazards.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._design import Design
from pymc_ms.design.coefficients._kinds import KINDS, START, VISIT
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._weibull import Weibull
from pymc_ms.kernels._process import Hazard
from pymc_ms.priors.earlier._probes import Probes


def difference(old: Design, new: Design, name: str, ratio: float) -> str:
    """In words, why the baselines of a transition cannot be compared; or nothing if they can."""
    one, other = (d.hazards[d.process.graph.edge_names.index(name)] for d in (old, new))
    if one.family.cls is not other.family.cls or (
        one.family.custom and one.family.custom.code != other.family.custom.code
    ):
        return f"it is {one.family!r} there and {other.family!r} here"
    if one.family.clock != other.family.clock and not one.family.is_a(Exponential):
        return f"its clock is {one.family.clock!r} there and {other.family.clock!r} here"
    if one.family.custom and ratio != 1:
        return "its unit of time differs, and a Custom parameter cannot be converted"
    own = [np.array(h.family.kinks(h.constants, False)) for h in (one, other)]
    if one.family.is_stepwise and (
        len(own[0]) != len(own[1]) or not np.allclose(own[0] * ratio, own[1])
    ):
        return f"its cuts are {(own[0] * ratio).tolist()} there and {own[1].tolist()} here"
    return ""


def branches(design: Design, name: str) -> list[str]:
    """The transitions among which a state's logits choose; none under competing risks."""
    graph = design.process.graph
    exits = graph.exits[graph.edges[graph.edge_names.index(name)][0]]
    return [graph.edge_names[edge] for edge in exits] * design.branches(exits[0])


def absorbs_ratio(hazard: Hazard) -> bool:
    """Whether a constant hazard ratio is the same as a change in one of its parameters."""
    family = hazard.family
    return family.is_a(Weibull) or family.is_polynomial or family.is_stepwise


def _log_ratio(hazard: Hazard, slots: NDArray, probes: Probes) -> NDArray:
    if hazard.hr_slot is None:
        return np.zeros(len(slots))
    clocks = probes.durations, probes.entries + probes.durations
    total = slots[:, hazard.hr_slot].copy()
    for effect in hazard.time_effects:
        total += slots[:, effect.slot] * clocks[effect.is_calendar] ** effect.power
    for step in hazard.steps:
        total += slots[:, step.slot] * (clocks[step.is_calendar] > step.threshold)
    if hazard.entry_slot is not None:
        total += slots[:, hazard.entry_slot] * probes.entries
    for index, (_, slot) in enumerate(hazard.event_slots):
        total += slots[:, slot] * np.roll(probes.entries, index + 1)
    return total


def _of_edge(hazard: Hazard, slots: NDArray, probes: Probes, span: float) -> list[NDArray]:
    """With its baseline."""
    columns, slot, ratio = [], hazard.slot, _log_ratio(hazard, slots, probes)
    for parameter in hazard.family.parameters:
        sign = {"scale": 1, "rate": -1}.get(parameter.role, 0)
        factor = span / probes.unit if KINDS[parameter.role].is_per_time else 1.0
        for _ in parameter.labels or (None,):
            columns.append(factor * slots[:, slot] + sign * math.log(probes.unit))
            slot += 1
    if hazard.family.is_a(Weibull):
        columns[1] = columns[1] - ratio * np.exp(-columns[0])
    elif absorbs_ratio(hazard):
        columns[0] = columns[0] + ratio
    else:
        columns.append(ratio)
    return columns


def meaning(
    probes: Probes,
    coefficients: NDArray,
    edges: Mapping[str, bool],
    units: Mapping[str, float],
    span: float,
) -> NDArray:
    """A flat vector, for some transitions, and for other parts that are given with their ``units``.

    ``edges`` says of each whether its baseline counts. If not, only differences of its ratio do.
    """
    design, columns = probes.design, [np.empty(0)]
    slots = np.column_stack([p.offset + p.matrix @ coefficients[p.indices] for p in design.held])
    for name, has_baseline in edges.items():
        hazard = design.hazards[design.process.graph.edge_names.index(name)]
        if has_baseline:
            columns += _of_edge(hazard, slots, probes, span)
        else:
            ratio = _log_ratio(hazard, slots, probes)
            columns.append(ratio - ratio.mean())
    parts = {part.name: part for part in design.parts}
    own = [parts[name] for name in units]
    first = next((slots[:, part.slot] for part in own if part.role == START), 0.0)
    shifts = {START: first, VISIT: math.log(probes.unit)}
    columns += [(slots[:, p.slot] - shifts.get(p.role, 0.0)) / units[p.name] for p in own]
    return np.concatenate(columns)
