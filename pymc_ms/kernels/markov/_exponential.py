"""Compiled: a row vector times the exponential of a generator, and the reverse of that.

Adding a multiple of the identity leaves no negative entry (uniformisation). The Taylor series
then has no cancellation, gives small probabilities to full relative precision, and does not
care about equal eigenvalues. A stiff generator is halved, and its exponential squared.
"""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, log
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, largest, load, maximum, splat, store, where_less
from pymc_ms.kernels.markov._layout import Places

#: Up to this rate × time the series is summed as it is, in at most these terms beyond the states.
_STIFF, MOST_TERMS = 40.0, 130
#: Rounding errors grow with rate × time, to about 1e-6 here. Beyond, the likelihood is given as 0.
_STIFFEST, MOST_SQUARES = 1e10, 32
_HALVE_TO, _PRECISION = 8.0, 2e-15
#: A gap keeps the traces of this many exponentials. Any more share the last, and are taken again.
MOST_TRACES, TRACE_HEAD = 24, 2 * WIDTH


@inlined
def clear(tape: NDArray, start: int, size: int) -> None:
    """Set part of the tape to 0."""
    for i in range(start, start + size, WIDTH):
        store(tape, i, 0.0)


@inlined
def scale(tape: NDArray, source: int, out: int, size: int, factor: Lanes) -> None:
    """Copy part of the tape, times a factor."""
    for i in range(0, size, WIDTH):
        store(tape, out + i, load(tape, source + i) * factor)


@inlined
def normalise(tape: NDArray, source: int, out: int, size: int) -> tuple[Lanes, Lanes]:
    """Scale to a sum of 1. Returns the factor and the log of the sum.

    That log goes into the likelihood, so the reverse pass can treat the factor as a constant.
    """
    summed = splat(0.0)
    for i in range(source, source + size, WIDTH):
        summed += load(tape, i)
    factor = where_less(1e-300, summed, 1.0 / summed, 0.0)
    scale(tape, source, out, size, factor)
    return factor, where_less(1e-300, summed, log(summed), -math.inf)


@compiled
def _sum_series(tape: NDArray, at: Places, edges: NDArray, terms: int) -> int:
    """From the first of the terms, write the others and their total. Returns how many others."""
    size, old, order = at.states, terms, 0
    scale(tape, old, at.total, size, splat(1.0))
    excess = splat(1.0)
    while largest(excess) > 0 and order < MOST_TERMS + size // WIDTH:
        new, order, excess = old + size, order + 1, splat(0.0)
        for i in range(0, size, WIDTH):
            store(tape, new + i, load(tape, old + i) * load(tape, at.stays + i))
        move = at.moves
        for edge in edges:
            add_to(
                tape,
                new + WIDTH * edge.target,
                load(tape, old + WIDTH * edge.source) * load(tape, move),
            )
            move += WIDTH
        inverse = 1.0 / order
        for i in range(0, size, WIDTH):
            term = load(tape, new + i) * inverse
            summed = load(tape, at.total + i) + term
            store(tape, new + i, term)
            store(tape, at.total + i, summed)
            excess = maximum(term - _PRECISION * summed, excess)
        old = new
    return order


@compiled
def _pull_back_series(
    tape: NDArray, at: Places, edges: NDArray, terms: int, n_terms: int, bar: int
) -> None:
    """Reverse `_sum_series`, from the total's ``bar``. The first term's bar is left in `carry`."""
    size = at.states
    scale(tape, bar, at.carry, size, splat(1.0))
    for order in range(n_terms, 0, -1):
        old, inverse = terms + (order - 1) * size, 1.0 / order
        for i in range(0, size, WIDTH):
            later = load(tape, at.carry + i) * inverse
            store(tape, at.spare + i, later)
            add_to(tape, at.stays_bar + i, load(tape, old + i) * later)
            store(tape, at.carry + i, load(tape, bar + i) + load(tape, at.stays + i) * later)
        i = 0
        for edge in edges:
            later, source = load(tape, at.spare + WIDTH * edge.target), WIDTH * edge.source
            add_to(tape, at.moves_bar + i, load(tape, old + source) * later)
            add_to(tape, at.carry + source, load(tape, at.moves + i) * later)
            i += WIDTH


@compiled
def _multiply(tape: NDArray, size: int, vector: int, matrix: int, out: int) -> None:
    clear(tape, out, size)
    for i in range(0, size, WIDTH):
        line = matrix + i // WIDTH * size
        for j in range(0, size, WIDTH):
            add_to(tape, out + j, load(tape, vector + i) * load(tape, line + j))


@compiled
def _pull_back_product(
    tape: NDArray, size: int, factors: tuple[int, int], bar: int, bars: tuple[int, int]
) -> None:
    for i in range(0, size, WIDTH):
        line = i // WIDTH * size
        for j in range(0, size, WIDTH):
            add_to(tape, bars[0] + i, load(tape, bar + j) * load(tape, factors[1] + line + j))
            add_to(tape, bars[1] + line + j, load(tape, bar + j) * load(tape, factors[0] + i))


@inlined
def _series_of_row(tape: NDArray, at: Places, edges: NDArray, state: int) -> int:
    clear(tape, at.terms, at.states)
    store(tape, at.terms + WIDTH * state, load(tape, at.live + WIDTH * state))
    return _sum_series(tape, at, edges, at.terms)


@compiled
def _square(tape: NDArray, at: Places, edges: NDArray, vector: int) -> tuple[Lanes, int]:
    """Put the product in `total`. Returns the log of its missing factor, and the squarings."""
    size, area = at.states, at.states * at.states // WIDTH
    scale(tape, at.stays, at.spare, size, splat(1.0))
    for index in range(edges.size):
        add_to(tape, at.spare + WIDTH * edges[index].source, load(tape, at.moves + WIDTH * index))
    norm = splat(0.0)
    for i in range(0, size, WIDTH):
        norm = maximum(load(tape, at.spare + i), norm)
    factor, halvings = where_less(norm, _STIFFEST, 1.0, 0.0), splat(0.0)
    while largest(norm * factor) > _HALVE_TO:
        halve = where_less(_HALVE_TO, norm * factor, 1.0, 0.0)
        factor, halvings = factor * (1.0 - 0.5 * halve), halvings + halve
    store(tape, at.divisors, halvings)
    store(tape, at.divisors + WIDTH, factor)
    scale(tape, at.moves, at.moves, at.edges + size, factor)
    for state in range(size // WIDTH):
        _series_of_row(tape, at, edges, state)
        scale(tape, at.total, at.squares + state * size, size, splat(1.0))
    log_scale, n_squares = where_less(norm, _STIFFEST, 0.0, -math.inf), int(largest(halvings))
    for level in range(n_squares):
        old = at.squares + level * area
        for line in range(0, area, size):
            _multiply(tape, size, old + line, old, old + area + line)
        divisor, log_sum = normalise(tape, old + area, old + area, area)
        store(tape, at.divisors + (2 + level) * WIDTH, divisor)
        log_scale = where_less(level, halvings, 2.0 * log_scale + log_sum, log_scale)
        for i in range(old, old + area, WIDTH):
            store(tape, i + area, where_less(level, halvings, load(tape, i + area), load(tape, i)))
    _multiply(tape, size, vector, at.squares + n_squares * area, at.total)
    return log_scale, n_squares


@compiled
def _pull_back_squares(
    tape: NDArray, at: Places, edges: NDArray, vector: int, n_squares: int
) -> None:
    size, area = at.states, at.states * at.states // WIDTH
    halvings, new_bar = load(tape, at.divisors), at.squares + MOST_SQUARES * area
    old_bar = new_bar + area
    scale(tape, at.bar, at.spare, size, splat(1.0))
    clear(tape, at.bar, size)
    clear(tape, new_bar, area)
    _pull_back_product(
        tape, size, (vector, at.squares + n_squares * area), at.spare, (at.bar, new_bar)
    )
    for level in range(n_squares - 1, -1, -1):
        old, divisor = at.squares + level * area, load(tape, at.divisors + (2 + level) * WIDTH)
        scale(tape, new_bar, old_bar, area, where_less(level, halvings, 0.0, 1.0))
        scale(tape, new_bar, new_bar, area, where_less(level, halvings, divisor, 0.0))
        for line in range(0, area, size):
            _pull_back_product(
                tape, size, (old + line, old), new_bar + line, (old_bar + line, old_bar)
            )
        new_bar, old_bar = old_bar, new_bar
    for state in range(size // WIDTH):
        n_terms = _series_of_row(tape, at, edges, state)
        _pull_back_series(tape, at, edges, at.terms, n_terms, new_bar + state * size)
    scale(tape, at.moves_bar, at.moves_bar, at.edges + size, load(tape, at.divisors + WIDTH))


@inlined
def advance(
    tape: NDArray, at: Places, edges: NDArray, vector: int, shift: Lanes, trace: int
) -> Lanes:
    """Write the next vector, given the generator plus ``shift`` times the identity.

    Returns the log of the factor that the vector lacks. At ``trace`` it leaves the number of
    terms (or minus that of squarings), the divisor, and the terms.
    """
    if largest(shift) > _STIFF:
        log_scale, n_squares = _square(tape, at, edges, vector)
        note = -n_squares
    else:
        scale(tape, vector, trace + TRACE_HEAD, at.states, splat(1.0))
        log_scale, note = splat(0.0), _sum_series(tape, at, edges, trace + TRACE_HEAD)
    divisor, log_sum = normalise(tape, at.total, vector + at.states, at.states)
    tape[trace] = note
    store(tape, trace + WIDTH, divisor)
    return log_scale + log_sum - shift


@inlined
def pull_back_advance(tape: NDArray, at: Places, edges: NDArray, vector: int, trace: int) -> None:
    """Reverse an `advance` (the latest, if it squared): update `bar`, and the generator's bars."""
    note = int(tape[trace])
    clear(tape, at.moves_bar, at.edges + at.states)
    scale(tape, at.bar, at.bar, at.states, load(tape, trace + WIDTH))
    if note > 0:
        _pull_back_series(tape, at, edges, trace + TRACE_HEAD, note, at.bar)
        scale(tape, at.carry, at.bar, at.states, splat(1.0))
    else:
        _pull_back_squares(tape, at, edges, vector, -note)
