"""Compiled: integrals over one stay, by adaptive Gauss panels.

With S the probability of staying, hₑ an edge's hazard and r the discount, this accumulates
∫ exp(−r·d) S(d) dd, and ∫ exp(−r·d) S(d) hₑ(d) Lₖ(d) dd for each basis polynomial Lₖ of a cell.
S comes from integrating the hazards in the same panels, so that they may vary in any way. The
probabilities of leaving are scaled to sum to the fall in S: a fast cycle would multiply any loss.
"""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from pymc_ms._numerics.jit import compiled
from pymc_ms.kernels.renewal._hazards import fill_log_hazards
from pymc_ms.kernels.renewal._work import (
    BEGIN,
    END,
    HAZARD,
    LEFT,
    MISSED,
    NODES,
    PANELS,
    SINGULAR_AT_ENTRY,
    SINGULAR_AT_ZERO,
    STEP,
    TIME,
    Work,
)

_ROOTS, _WEIGHTS = legendre.leggauss(NODES)
_X, _W = (1 + _ROOTS) / 2, _WEIGHTS / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_ROOTS, NODES - 1))
#: From values at the nodes: the integral up to each node, and the last two Legendre coefficients.
_PARTIAL = legendre.legvander(_ROOTS, NODES) @ legendre.legint(_TO_LEGENDRE, lbnd=-1) / 2
_LAST = _TO_LEGENDRE[-2:].copy()

#: Radau's nodes from the near end of a cell, and then its far end.
CELL_NODES = np.r_[0.0, (1 + roots_jacobi(NODES - 2, 0, 1)[0]) / 2, 1.0]
_DIVISORS = 1 / np.prod(CELL_NODES[:, None] - CELL_NODES + np.eye(NODES), axis=1)

#: A fraction of the probability, or of the time, that need not be resolved.
_NEGLIGIBLE = 1e-10
_MOST_PANELS = 5000


@compiled
def begin_stay(work: Work, begin: float, end: float) -> None:
    """Start counting at one duration, towards another."""
    for index in range(MISSED):
        work.stay[index] = 0.0
    for edge in range(len(work.exits)):
        work.exits[edge] = 0.0
    work.stay[BEGIN], work.stay[END] = begin, end


@compiled
def staying(work: Work, duration: float) -> float:
    """The discounted probability of having stayed so far, which is until this duration."""
    hazard = work.stay[HAZARD] if work.settings.survives else 0.0
    return math.exp(-hazard - work.settings.discount * (duration - work.stay[BEGIN]))


@compiled
def is_over(work: Work, duration: float) -> bool:
    """Whether what is left of the stay is negligible."""
    left = staying(work, duration)
    return left < 1e-15 and left * (work.stay[END] - duration) <= _NEGLIGIBLE * work.stay[TIME]


@compiled
def _next_kink(work: Work, unit: int, state: int, entry: float, duration: float) -> float:
    model, units, nearest = work.model, work.units, math.inf
    after = duration * (1 + 1e-12)
    for kink in model.kinks[model.first_kink[state] : model.first_kink[state + 1]]:
        if kink > after:
            nearest = kink
            break
    for lag in units.kinks[units.first_kink[unit] : units.first_kink[unit + 1]]:
        if lag - entry > after + 1e-14 * abs(lag):
            return min(nearest, lag - entry)
    return nearest


@compiled
def _add_exits(work: Work, size: int, node: int, factor: float, x: float) -> None:
    """Add a node's hazards times a factor to the weights, at the place x of a cell."""
    basis, before, after = work.basis, factor, 1.0
    for k in range(NODES):
        basis[k] = before * _DIVISORS[k]
        before *= x - CELL_NODES[k]
    for k in range(NODES - 1, -1, -1):
        basis[k] *= after
        after *= x - CELL_NODES[k]
    for edge in range(size):
        for k in range(NODES):
            work.weights[edge, k] += work.hazards[edge, node] * basis[k]
        work.exits[edge] += work.hazards[edge, node] * factor


@compiled
def _first_instants(
    work: Work, unit: int, state: int, entry: float, reach: float, cell: tuple[float, float]
) -> float:
    """Cover the durations up to one so short that each hazard is a power of it. Returns that."""
    size, stay = work.plan.states[state].n_edges, work.stay
    log_reach = math.log(min(reach, work.settings.span))
    at, total = log_reach - 9.0, 0.0
    for _ in range(100):
        for node, log_duration in enumerate((at, at - 1.0, log_reach - 0.01)):
            work.log_durations[node], work.durations[node] = log_duration, math.exp(log_duration)
        fill_log_hazards(work, unit, state, entry, 3)
        total = moment = 0.0
        for edge in range(size):
            now, earlier = work.log_hazards[edge, 0], work.log_hazards[edge, 1]
            power = max(1 + now - earlier, 1e-3) if earlier > -math.inf else 1.0
            work.hazards[edge, 0] = math.exp(min(now + at, 600.0)) / power
            total += work.hazards[edge, 0]
            moment += work.hazards[edge, 0] * power
        if not total > 1e-4 or at < -650:
            break
        at -= min(math.log(total / 2e-5) * total / moment, 40.0)
    if not total < 1e-2:
        stay[MISSED] = 1.0
    duration = math.exp(at)
    left = -math.expm1(-total) if work.settings.survives else total
    if total > 0:
        _add_exits(work, size, 0, left / total, (cell[0] + duration / 2) / cell[1])
    later = 0.0
    for edge in range(size):
        later += math.exp(min(work.log_hazards[edge, 2] + log_reach, 0.0))
    # What is likely to leave in all sets the floor of the panels' errors from the first one on.
    stay[HAZARD], stay[TIME], stay[LEFT] = total, duration * (1 - min(left, 1) / 2), left + later
    return duration


@compiled
def _tail(work: Work, values: np.ndarray) -> tuple[float, float]:
    """The mean of values times survival over a panel, and the size of their last coefficients."""
    mean = before = last = 0.0
    for node in range(NODES):
        value = values[node] * work.survival[node]
        mean += _W[node] * value
        before += _LAST[0, node] * value
        last += _LAST[1, node] * value
    return mean, abs(last) + 0.15 * abs(before)


@compiled
def _try_panel(
    work: Work, unit: int, state: int, entry: float, low: float, high: float, in_logs: bool
) -> tuple[float, float, float]:
    """A panel's error as a fraction of what is allowed; its cumulative hazard; and what leaves."""
    size, stay = work.plan.states[state].n_edges, work.stay
    log_low = math.log(low) if in_logs else 0.0
    width = math.log1p((high - low) / low) if in_logs else high - low
    for node in range(NODES):
        if in_logs:
            work.log_durations[node] = log_low + _X[node] * width
            work.durations[node] = math.exp(work.log_durations[node])
        else:
            work.durations[node] = low + _X[node] * width
            work.log_durations[node] = math.log(work.durations[node])
        work.slopes[node] = width * (work.durations[node] if in_logs else 1.0)
        work.totals[node] = 0.0
    fill_log_hazards(work, unit, state, entry, NODES)
    cumulative = 0.0
    for node in range(NODES):
        for edge in range(size):
            hazard = math.exp(min(work.log_hazards[edge, node], 690.0)) * work.slopes[node]
            work.hazards[edge, node] = min(hazard, 1e300)
            work.totals[node] += work.hazards[edge, node]
        cumulative += _W[node] * work.totals[node]
    for node in range(NODES):
        partial = 0.0
        for other in range(NODES if work.settings.survives else 0):
            partial += _PARTIAL[node, other] * work.totals[other]
        work.survival[node] = math.exp(-max(partial, 0.0))

    allowed, present = 0.1 * math.sqrt(work.settings.tolerance), staying(work, low) + 1e-300
    floor = _NEGLIGIBLE * (stay[LEFT] + min(cumulative, 1.0) * present) / present + 1e-290
    time, tail = _tail(work, work.slopes)
    error, leaving = tail / (allowed * time + _NEGLIGIBLE * stay[TIME] / present + 1e-300), 0.0
    for edge in range(size):
        mass, tail = _tail(work, work.hazards[edge])
        # In a fast cycle, a rare way out counts as much as any other.
        least = _NEGLIGIBLE * work.exits[edge] / present + 1e-6 * floor
        error, leaving = max(error, tail / (allowed * mass + least)), leaving + mass
        # A hazard that falls steeply may have had all its mass before the first node.
        fall = work.log_hazards[edge, 0] - work.log_hazards[edge, 1]
        if fall > 2:
            earlier = work.log_hazards[edge, 0] + 0.25 * fall + math.log(work.slopes[0] / least)
            error = max(error, math.exp(min(earlier, 20.0)))
    if work.settings.survives:
        lost = abs(leaving + math.expm1(-cumulative))
        error = max(error, lost / (1e-3 * allowed * leaving + floor))
    return error, cumulative, leaving


@compiled
def follow(
    work: Work,
    unit: int,
    state: int,
    entry: float,
    durations: tuple[float, float],
    cell: tuple[float, float],
) -> None:
    """Carry a stay across some durations, adding to `Work.stay` and `Work.weights`.

    ``cell`` is how far the entry lies past the near end of the cell, and the cell's width.
    """
    (low, high), stay, traits = durations, work.stay, work.model.traits[state]
    size, discount = work.plan.states[state].n_edges, work.settings.discount
    in_logs = traits[SINGULAR_AT_ENTRY] > 0 or (
        traits[SINGULAR_AT_ZERO] > 0 and work.units.starts[unit] + entry == 0
    )
    if in_logs and low == 0 and high > 0:
        reach = min(high, _next_kink(work, unit, state, entry, 0.0), 1 / abs(discount))
        low = _first_instants(work, unit, state, entry, reach, cell)
    if stay[STEP] == 0:
        stay[STEP] = 3.0 if in_logs else 100 * work.settings.span
    for _ in range(_MOST_PANELS):
        if not low < high or is_over(work, low):
            return
        limit = min(high, _next_kink(work, unit, state, entry, low), low + 5 / abs(discount))
        room = math.log1p((limit - low) / low) if in_logs else limit - low
        width = room if room < 1.1 * stay[STEP] else stay[STEP]
        end = limit if width == room else low * math.exp(width) if in_logs else low + width
        error, cumulative, leaving = _try_panel(work, unit, state, entry, low, end, in_logs)
        stay[PANELS] += 1
        if math.isnan(error + cumulative):
            stay[HAZARD] = stay[TIME] = math.nan
            return
        if error > 1 and end - low > 1e-13 * low + 1e-300:
            is_steep = work.settings.survives and not in_logs and cumulative > 8
            stay[STEP] = width * (max(3 / cumulative, 1e-3) if is_steep else 0.5)
            continue
        if error > 1:
            stay[MISSED] = 1.0
        survives, present = work.settings.survives, staying(work, low)
        scale = -math.expm1(-cumulative) / leaving if survives and leaving > 0 else 1.0
        for node in range(NODES):
            duration = work.durations[node]
            weight = present * _W[node] * work.survival[node]
            weight *= math.exp(-discount * (duration - low)) if discount else 1.0
            stay[TIME] += weight * work.slopes[node]
            _add_exits(work, size, node, weight * scale, (cell[0] + duration) / cell[1])
        stay[HAZARD] += cumulative
        stay[LEFT] += present * leaving
        growth = 3.0 if error < 1e-4 else 1.7 if error < 0.01 else 1.2 if error < 0.2 else 1.0
        stay[STEP] = max(width * growth, stay[STEP] if width == room else 0.0)
        low = end
    stay[MISSED] = 1.0
