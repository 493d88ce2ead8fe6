"""Compiled: merging the entries of many earlier gaps into one block.

Given survival so far, what happens next is a smooth function of the log time since entry. So
any spread of old entries can be replaced by masses, some of them negative, at a few Chebyshev
nodes in that variable. This is what keeps the cost linear in the number of visits.
"""

import math
from typing import Any

from pymc_ms._numerics.elementary import expm1, log
from pymc_ms._numerics.jit import compiled
from pymc_ms._numerics.lanes import WIDTH, load, splat, store, total, where_less
from pymc_ms.kernels.semi_markov._layout import CHEBYSHEV, CHEBYSHEV_WEIGHT, REST
from pymc_ms.kernels.semi_markov._pairs import pull_back_mass, spread_mass
from pymc_ms.kernels.semi_markov._sums import add_signed_terms, pull_back_terms, sum_room
from pymc_ms.kernels.semi_markov._work import (
    FULL,
    Work,
    distances_of,
    elapsed,
    nodes_of,
    signs_of,
)


@compiled
def merge(work: Work, step: Any, top: int) -> int:
    """Run a MERGE step."""
    tape, numbers, rules = work.tape, work.quadrature.numbers, work.quadrature.rules
    source, past = nodes_of(work, step.source), nodes_of(work, step.destination)
    size, width = source.size * past.size, past.size
    weights_at = top + sum_room(size, past)
    if weights_at + size > tape.size:
        return FULL
    nodes = rules[past.rule].nodes + CHEBYSHEV * width
    weights = rules[past.rule].nodes + CHEBYSHEV_WEIGHT * width
    nearest = work.lengths[past.last]
    span = math.log1p(elapsed(work, past.first, past.last) / nearest)
    for i in range(0, width, WIDTH):
        store(tape, distances_of(past) + i, nearest * expm1(span * load(numbers, nodes + i)))
    since = elapsed(work, source.last, past.last)
    rest = rules[source.rule].nodes + REST * source.size
    for node in range(source.size):
        distance, sign = work.lengths[source.first] * numbers[rest + node], 1.0
        if source.is_past:
            distance, sign = tape[distances_of(source) + node], tape[signs_of(source) + node]
        place, line = (
            log(splat(1.0 + (since + distance) / nearest)) / span,
            weights_at + node * width,
        )
        normaliser = splat(0.0)
        for i in range(0, width, WIDTH):
            offset = place - load(numbers, nodes + i)
            term = load(numbers, weights + i) / where_less(offset * offset, 1e-60, 1e-30, offset)
            store(tape, line + i, term)
            normaliser += term
        factor = sign / total(normaliser)
        for i in range(line, line + width, WIDTH):
            store(tape, i, load(tape, i) * factor)
    spread_mass(tape, top, size, source, past, work.quadrature)
    add_signed_terms(tape, top, size, past, weights_at)
    return weights_at


@compiled
def pull_back_merge(work: Work, step: Any, bottom: int) -> None:
    """Reverse `merge`."""
    tape = work.tape
    source, past = nodes_of(work, step.source), nodes_of(work, step.destination)
    size = source.size * past.size
    bar = bottom + sum_room(size, past)
    for i in range(bar, bar + size, WIDTH):
        store(tape, i, 0.0)
    pull_back_terms(tape, bottom, size, past, bar)
    pull_back_mass(tape, bar, size, source, past, work.quadrature, bar)
