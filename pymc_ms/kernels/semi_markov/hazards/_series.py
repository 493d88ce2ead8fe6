"""Compiled: a power of the duration under a log-linear time effect, which needs no quadrature.

With H₀(d) ∝ dᵏ, as for a Weibull or an exponential, and z = slope·d,

    ∫₀ᵈ h₀(u)·exp(slope·u) du = H₀(d)·Σⱼ k/(k + j)·zʲ/j!.

This is the usual case of a covariate such as age that grows during a sojourn.
"""

import math
from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import add_to, exp
from pymc_ms._numerics.jit import compiled
from pymc_ms._numerics.lanes import WIDTH, largest, load, maximum, splat, store
from pymc_ms.kernels.semi_markov._layout import CUMULATIVE, LOG_DURATION
from pymc_ms.kernels.semi_markov.hazards._table import Table, row

#: Up to this |z| the series is short, and loses few digits where its terms alternate.
_FARTHEST = 6.0
#: Rows of scratch: d and zʲ/j!; the sum; and its derivatives by z and by log k.
_DURATION, _TERM, _SUM, _BY_Z, _BY_LOG_SHAPE = range(5)


@compiled
def apply_series(
    tape: NDArray, table: Table, edge: Any, parameters: NDArray, slope: float, scratch: int
) -> bool:
    """Turn the cumulative rows of a ratio held at its entry value into those with the time effects.

    Returns False, and changes no row, if the effect is too steep for the series.
    """
    size, out, notes = table.size, row(table, edge.row + CUMULATIVE), Table(scratch, table.size)
    longest = splat(0.0)
    for i in range(0, size, WIDTH):
        duration = exp(load(tape, row(table, LOG_DURATION) + i))
        longest = maximum(duration, longest)
        store(tape, row(notes, _DURATION) + i, duration)
        store(tape, row(notes, _TERM) + i, 1.0)
        for index in range(_SUM, _BY_LOG_SHAPE + 1):
            store(tape, row(notes, index) + i, 0.0)
    reach, has_shape = abs(slope) * largest(longest), edge.n_parameters > 1
    if not reach <= _FARTHEST:
        return False
    shape, j, bound = math.exp(parameters[edge.slot]) if has_shape else 1.0, 0, 1.0
    fraction = 1.0
    while bound > 1e-16:
        next_fraction, growth = shape / (shape + j + 1), slope / (j + 1)
        for i in range(0, size, WIDTH):
            term = load(tape, row(notes, _TERM) + i)
            add_to(tape, row(notes, _SUM) + i, fraction * term)
            add_to(tape, row(notes, _BY_Z) + i, next_fraction * term)
            add_to(tape, row(notes, _BY_LOG_SHAPE) + i, fraction * (1 - fraction) * term)
            term *= growth * load(tape, row(notes, _DURATION) + i)
            store(tape, row(notes, _TERM) + i, term)
        j, fraction, bound = j + 1, next_fraction, bound * reach / (j + 1)
    first_effect = out + 2 * (1 + edge.n_parameters) * size
    end = first_effect + 2 * edge.n_effects * size
    for i in range(0, size, WIDTH):
        held, summed = load(tape, out + i), load(tape, row(notes, _SUM) + i)
        for at in range(out + i, end, 2 * size):
            store(tape, at, load(tape, at) * summed)
        by_slope = held * load(tape, row(notes, _DURATION) + i) * load(tape, row(notes, _BY_Z) + i)
        for at in range(first_effect + i, end, 2 * size):
            add_to(tape, at, by_slope)
        if has_shape:
            add_to(tape, out + 2 * size + i, held * load(tape, row(notes, _BY_LOG_SHAPE) + i))
    return True
