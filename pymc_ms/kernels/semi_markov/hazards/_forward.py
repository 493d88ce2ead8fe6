"""Compiled: a family's hazard between an entry and an exit, on a forward clock."""

from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import log
from pymc_ms._numerics.jit import compiled
from pymc_ms._numerics.lanes import WIDTH, load, store
from pymc_ms.families._registry import tabulate
from pymc_ms.kernels.semi_markov._layout import CUMULATIVE, ENTRY_TIME, EXIT_TIME
from pymc_ms.kernels.semi_markov.hazards._table import Table, row

#: A difference of two huge cumulative hazards is rounding noise. Each such difference is moved
#: by this fraction of its terms towards a lower likelihood, so that noise is never an optimum.
ROUNDING = 4e-15


@compiled
def tabulate_forward(
    tape: NDArray, table: Table, edge: Any, given: tuple[NDArray, NDArray, float], scratch: int
) -> None:
    """H(exit) − H(entry) and h(exit), on the panel's time."""
    size, out = table.size, row(table, edge.row + CUMULATIVE)
    at_entry = scratch + size
    for times, destination in ((EXIT_TIME, out), (ENTRY_TIME, at_entry)):
        for i in range(0, size, WIDTH):
            store(tape, scratch + i, log(load(tape, row(table, times) + i)))
        tabulate((edge.family, (*given, tape, scratch, destination, size, True)))
    for first in range(0, 2 * (1 + edge.n_parameters) * size, 2 * size):
        for i in range(first, first + size, WIDTH):
            at_exit = load(tape, out + i)
            store(tape, out + i, at_exit - load(tape, at_entry + i) + ROUNDING * at_exit)
