"""Compiled: the forward and backward pass over four segments."""

from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, lane, load, splat, store, where_less
from pymc_ms.kernels._packing import IMPOSSIBLE, NONE
from pymc_ms.kernels.markov import _gaps as gaps
from pymc_ms.kernels.markov._exponential import clear, scale
from pymc_ms.kernels.markov._layout import IDLE, Places, Plan
from pymc_ms.kernels.markov._rates import Four, Gap, at_lanes, fill_rates, pull_back_rates


class Bundle(NamedTuple):
    """Four segments, of which only the first ``size`` count, and the rule that they share."""

    segments: Four
    size: int
    cells: int
    #: For a first gap that begins at time 0.
    first_cells: int
    reach: float


@inlined
def _lane_stop(plan: Plan, bundle: Bundle, which: int, stop: int) -> tuple[int, int, int]:
    """A lane's kind at a stop, and the positions before and at that."""
    segment = plan.segments[bundle.segments[which]]
    if which >= bundle.size or stop >= segment.n_stops:
        return IDLE, segment.first, segment.first
    position = segment.first + stop
    return plan.kind_at[position] if stop else segment.kind, position - min(stop, 1), position


@inlined
def _locate(plan: Plan, bundle: Bundle, stop: int) -> tuple[Four, Gap]:
    a, b = _lane_stop(plan, bundle, 0, stop), _lane_stop(plan, bundle, 1, stop)
    c, d = _lane_stop(plan, bundle, 2, stop), _lane_stop(plan, bundle, 3, stop)
    cells = bundle.first_cells if stop == 1 else bundle.cells
    gap = Gap((a[1], b[1], c[1], d[1]), (a[2], b[2], c[2], d[2]), cells, bundle.reach)
    return (a[0], b[0], c[0], d[0]), gap


@compiled
def _reach_stop(
    tape: NDArray, at: Places, plan: Plan, parameters: NDArray, bundle: Bundle, stop: int
) -> tuple[Lanes, Lanes]:
    """Write a stop's vector. Returns its log factor, and what it was scaled by at the stop."""
    kinds, gap = _locate(plan, bundle, stop)
    out = at.stops + stop * at.states
    log_emission = gaps.load_kinds(tape, at, plan, parameters, kinds, gap.ends)
    vector, rates, log_scale = at.live, NONE, splat(0.0)
    if stop:
        scale(tape, out - at.states, at.vectors, at.states, splat(1.0))
        penalty = fill_rates(tape, at, plan, parameters, gap)
        log_scale = gaps.cross(tape, at, plan, gap)
        vector, rates = at.vectors + max(2 * gap.cells, 1) * at.states, 2 * gap.cells * at.edges
        log_scale += penalty
    factor, log_sum = gaps.observe(tape, at, plan.edges, vector, rates, out)
    return log_scale + log_sum + log_emission, factor


@compiled
def run_bundle(
    tape: NDArray,
    at: Places,
    plan: Plan,
    parameters: NDArray,
    bundle: Bundle,
    results: tuple[NDArray, ...],
) -> None:
    """Add the segments to their subjects' log-likelihoods and gradients."""
    loglik, gradient, _ = results
    last, total, factor = 0, splat(0.0), splat(0.0)
    for which in range(bundle.size):
        last = max(last, plan.segments[bundle.segments[which]].n_stops - 1)
    for stop in range(last + 1):
        log_factor, factor = _reach_stop(tape, at, plan, parameters, bundle, stop)
        total += log_factor
        restart = where_less(IMPOSSIBLE, total, 0.0, total)
        total = where_less(0.0, load(tape, at.conditions), restart, total)
    counts = at_lanes(plan.counts, bundle.segments)
    for which in range(bundle.size):
        loglik[plan.segments[bundle.segments[which]].subject] += lane(total * counts, which)
    if not gradient.size:
        return
    for i in range(0, at.states, WIDTH):
        store(tape, at.bar + i, counts)
    for stop in range(last, -1, -1):
        kinds, gap = _locate(plan, bundle, stop)
        if 0 < stop < last:  # only the latest gap is on the tape
            _, factor = _reach_stop(tape, at, plan, parameters, bundle, stop)
        for i in range(0, at.states if stop else 0, WIDTH):
            store(tape, at.bar + i, load(tape, at.bar + i) - counts * load(tape, at.conditions))
        where = (kinds, gap.ends, at.stops + stop * at.states)
        gaps.pull_back_readings(tape, at, plan, where, parameters, gradient)
        if stop:
            vector, rates = at.vectors + max(2 * gap.cells, 1) * at.states, 2 * gap.cells * at.edges
            clear(tape, at.rates_bar, rates + at.edges)
            gaps.pull_back_observation(tape, at, plan.edges, vector, rates, factor)
            gaps.pull_back_crossing(tape, at, plan, gap)
            pull_back_rates(tape, at, plan, parameters, gap, gradient)
