"""Compiled: crossing four gaps, and what is seen at their ends.

Hazards that vary are followed by the commutator-free Magnus method of order four (Blanes and
Moan 2006): each cell is two exponentials, of mixtures of the generators at its Gauss nodes.
"""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, load, maximum, splat, store, where_less
from pymc_ms.kernels._multinomial import log_probability, pull_back_probability
from pymc_ms.kernels._packing import IMPOSSIBLE
from pymc_ms.kernels.markov._exponential import (
    MOST_TRACES,
    advance,
    clear,
    normalise,
    pull_back_advance,
    scale,
)
from pymc_ms.kernels.markov._layout import Places, Plan
from pymc_ms.kernels.markov._rates import Four, Gap, at_lanes

_NEAR, _FAR = 1 / 4 + math.sqrt(3) / 6, 1 / 4 - math.sqrt(3) / 6


@inlined
def _mixture(at: Places, plan: Plan, gap: Gap, step: int) -> tuple[int, Lanes, int, Lanes]:
    """The offsets of the two rows of rates in one exponential, each with its weight."""
    length = at_lanes(plan.times, gap.ends) - at_lanes(plan.times, gap.starts)
    if gap.cells == 0:
        return 0, length, 0, splat(0.0)
    active = where_less(0.0, length, 1.0, 0.0)
    return step * at.edges, _NEAR * active, (step ^ 1) * at.edges, _FAR * active


@inlined
def _trace(at: Places, step: int) -> int:
    return at.traces + min(step, MOST_TRACES - 1) * at.trace_size


@compiled
def _set_generator(tape: NDArray, at: Places, plan: Plan, gap: Gap, step: int) -> Lanes:
    """Set `moves` and `stays`. Returns the multiple of the identity that was added."""
    near, near_weight, far, far_weight = _mixture(at, plan, gap, step)
    clear(tape, at.stays, at.states)
    for index in range(plan.edges.size):
        i = WIDTH * index
        rate = near_weight * load(tape, at.rates + near + i) + far_weight * load(
            tape, at.rates + far + i
        )
        rate = maximum(rate, 0.0)  # it is negative only in a cell that is too wide, or negligible
        store(tape, at.moves + i, rate * load(tape, at.allowed + i))
        add_to(tape, at.stays + WIDTH * plan.edges[index].source, rate)
    shift = splat(0.0)
    for i in range(0, at.states, WIDTH):
        shift = maximum(load(tape, at.stays + i) * load(tape, at.live + i), shift)
    for i in range(0, at.states, WIDTH):
        store(tape, at.stays + i, (shift - load(tape, at.stays + i)) * load(tape, at.live + i))
    return shift


@compiled
def _take_step(tape: NDArray, at: Places, plan: Plan, gap: Gap, step: int) -> Lanes:
    shift = _set_generator(tape, at, plan, gap, step)
    return advance(tape, at, plan.edges, at.vectors + step * at.states, shift, _trace(at, step))


@inlined
def cross(tape: NDArray, at: Places, plan: Plan, gap: Gap) -> Lanes:
    """Carry the first of the `vectors` across. Returns its log factor."""
    log_scale = splat(0.0)
    for step in range(max(2 * gap.cells, 1)):
        log_scale += _take_step(tape, at, plan, gap, step)
    return log_scale


@inlined
def pull_back_crossing(tape: NDArray, at: Places, plan: Plan, gap: Gap) -> None:
    """Reverse the latest `cross`."""
    last = max(2 * gap.cells, 1) - 1
    for step in range(last, -1, -1):
        trace = _trace(at, step)
        if step < last and step < MOST_TRACES - 1 and tape[trace] > 0:
            _set_generator(tape, at, plan, gap, step)
        elif step < last:
            _take_step(tape, at, plan, gap, step)
        pull_back_advance(tape, at, plan.edges, at.vectors + step * at.states, trace)
        near, near_weight, far, far_weight = _mixture(at, plan, gap, step)
        for index in range(plan.edges.size):
            i, source = WIDTH * index, WIDTH * plan.edges[index].source
            bar = load(tape, at.moves_bar + i) * load(tape, at.allowed + i)
            bar -= load(tape, at.stays_bar + source) * load(tape, at.live + source)
            rate = near_weight * load(tape, at.rates + near + i) + far_weight * load(
                tape, at.rates + far + i
            )
            bar = where_less(rate, 0.0, 0.0, bar)
            add_to(tape, at.rates_bar + near + i, near_weight * bar)
            add_to(tape, at.rates_bar + far + i, far_weight * bar)


@compiled
def load_kinds(
    tape: NDArray, at: Places, plan: Plan, parameters: NDArray, kinds: Four, positions: Four
) -> Lanes:
    """Set the masks, with `kept` multiplied by the probabilities of the readings.

    Emissions are divided by the largest of them, so that none underflows. Returns the log of that.
    """
    width = (at.conditions - at.allowed) // WIDTH + 1
    a, b, c, d = kinds[0] * width, kinds[1] * width, kinds[2] * width, kinds[3] * width
    for i in range(width):
        store(tape, at.allowed + WIDTH * i, at_lanes(plan.masks, (a + i, b + i, c + i, d + i)))
    for which in range(WIDTH):
        kind, own = plan.kinds[kinds[which]], parameters[plan.periods[positions[which]]]
        logits, peak = plan.factors[kind.first_factor : kind.first_factor + kind.n_factors], 0.0
        for logit in logits:
            tape[at.carry + WIDTH * logit.state + which] = 0.0
        for logit in logits:
            options = plan.options[logit.first_option : logit.first_option + logit.n_options]
            tape[at.carry + WIDTH * logit.state + which] += log_probability(own, options)
        if kind.emits:
            peak = IMPOSSIBLE
            for logit in logits:
                peak = max(tape[at.carry + WIDTH * logit.state + which], peak)
        for logit in logits:
            i = WIDTH * logit.state + which
            tape[at.kept + i] = math.exp(tape[at.carry + i] - peak)
        tape[at.spare + which] = peak
    return load(tape, at.spare)


@compiled
def observe(
    tape: NDArray, at: Places, edges: NDArray, vector: int, rates: int, out: int
) -> tuple[Lanes, Lanes]:
    """Apply a stop to a vector. Returns what `normalise` does. ``rates`` is negative at a start."""
    scale(tape, vector, out, at.states, 1.0 - load(tape, at.is_jump))
    for index in range(edges.size if rates >= 0 else 0):
        i, edge = WIDTH * index, edges[index]
        rate = load(tape, at.rates + rates + i) * load(tape, at.jumps + i)
        add_to(tape, out + WIDTH * edge.target, load(tape, vector + WIDTH * edge.source) * rate)
    for i in range(0, at.states, WIDTH):
        store(tape, out + i, load(tape, out + i) * load(tape, at.kept + i))
    return normalise(tape, out, out, at.states)


@compiled
def pull_back_readings(
    tape: NDArray,
    at: Places,
    plan: Plan,
    stop: tuple[Four, Four, int],
    parameters: NDArray,
    gradient: NDArray,
) -> None:
    """Add the gradient of the factors at a stop, given as its kinds, positions and vector."""
    kinds, positions, vector = stop
    for which in range(WIDTH):
        kind, period = plan.kinds[kinds[which]], plan.periods[positions[which]]
        for logit in plan.factors[kind.first_factor : kind.first_factor + kind.n_factors]:
            options = plan.options[logit.first_option : logit.first_option + logit.n_options]
            i = WIDTH * logit.state + which
            pull_back_probability(
                parameters[period], options, tape[at.bar + i] * tape[vector + i], gradient[period]
            )


@inlined
def pull_back_observation(
    tape: NDArray, at: Places, edges: NDArray, vector: int, rates: int, factor: Lanes
) -> None:
    """Reverse `observe`, but for the readings."""
    for i in range(0, at.states, WIDTH):
        store(tape, at.spare + i, load(tape, at.bar + i) * load(tape, at.kept + i) * factor)
    scale(tape, at.spare, at.bar, at.states, 1.0 - load(tape, at.is_jump))
    for index in range(edges.size):
        i, source = WIDTH * index, WIDTH * edges[index].source
        bar = load(tape, at.spare + WIDTH * edges[index].target) * load(tape, at.jumps + i)
        add_to(tape, at.bar + source, bar * load(tape, at.rates + rates + i))
        add_to(tape, at.rates_bar + rates + i, bar * load(tape, vector + source))
