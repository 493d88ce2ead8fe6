"""The inputs and the working memory of the renewal solver.

A *unit* is one set of covariates with its own start. Every time here is a *lag*: the time since
the unit's start.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms.kernels.semi_markov._layout import Plan

#: The Gauss nodes of one panel of a stay; and the collocation nodes of one cell, with its far end.
NODES = 8

#: Columns of `Transitions.traits`. A hazard may be infinite just after entry, or at time 0; the
#: time of entry does not matter; the value function is needed; the process is stopped on entry.
SINGULAR_AT_ENTRY, SINGULAR_AT_ZERO, MEMORYLESS, ENTERED, STOPPED = range(5)

#: Entries of `Work.stay`. So far: the cumulative hazard, the discounted time, and the probability
#: of having left. Then the width of the next panel, the duration from which all this counts, the
#: duration at which it ends. Of the whole task: whether some step missed its error, and the number
#: of panels tried.
HAZARD, TIME, LEFT, STEP, BEGIN, END, MISSED, PANELS = range(8)


class Transitions(NamedTuple):
    """The model."""

    plan: NDArray
    span_rule: NDArray
    #: Where each edge of the plan leads.
    targets: NDArray
    #: By state.
    traits: NDArray
    #: State i has kinks at the durations ``kinks[first_kink[i]:first_kink[i + 1]]``.
    first_kink: NDArray
    kinks: NDArray
    #: The durations at which any hazard or its slope jumps, and 0.
    echoes: NDArray
    #: The times at which hazards are frozen, if any.
    grid: NDArray


class Units(NamedTuple):
    """The units, apart from their parameters."""

    #: On the panel's scale.
    starts: NDArray
    #: Where parameters vary, unit i has the pieces from ``first_piece[i]`` up to the next unit's.
    #: Each has four rows of parameters, at `CUBIC_NODES` between its two lags. Otherwise there are
    #: no pieces, and each unit has one row.
    first_piece: NDArray
    pieces: NDArray
    #: The lags at which a hazard has a kink, sorted and laid out likewise.
    first_kink: NDArray
    kinks: NDArray


class Settings(NamedTuple):
    """What is the same for all tasks of one call."""

    discount: float
    #: Of the last coefficients of a value function in a cell, relative to its size.
    tolerance: float
    #: A typical length of time, near which the search for the scale of a stay begins.
    span: float
    #: Whether survival weighs the integrals. Without it they are the cumulative hazards.
    survives: bool


class Work(NamedTuple):
    """Everything that following one stay reads and writes."""

    model: Transitions
    plan: Plan
    units: Units
    parameters: NDArray
    settings: Settings
    tape: NDArray
    #: One row of parameters.
    own: NDArray
    #: By node: durations, their logs, the slope of the map to them, total hazards and survival.
    durations: NDArray
    log_durations: NDArray
    slopes: NDArray
    totals: NDArray
    survival: NDArray
    #: By edge and node: log hazards, and hazards times `slopes`.
    log_hazards: NDArray
    hazards: NDArray
    #: By edge and collocation node: the discounted probability of leaving, times the basis there.
    weights: NDArray
    basis: NDArray
    #: By edge, the probability of having left that way.
    exits: NDArray
    stay: NDArray


#: Chebyshev's four nodes on (0, 1).
CUBIC_NODES = (0.03806023374435663, 0.30865828381745514, 0.6913417161825449, 0.9619397662556434)
