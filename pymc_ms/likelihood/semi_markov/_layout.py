"""The records that a plan is made of, shared by the code that writes and that runs them.

A subject's follow-up is cut at its *times* into *gaps*; gap g runs from time g to time g + 1.
A *block* holds the log density of entering one state: at the nodes of a gap (a grid), at one
known time (an atom), or over many old gaps (a past). *Steps* carry density from block to block.
Subjects that were observed in the same pattern share their steps and blocks.

Most subjects have one *branch*. Where hazards remember the time of an earlier event, there is
a branch for each place at which it can have happened. An unseen one is given a time of its own,
a *pin*, which is integrated over.

A plan and a rule each travel as two flat arrays (`Packed`), because a sampler's compile time
grows steeply with the number of its inputs. The kernel views their parts as the records below.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray


def _record(*fields: str) -> np.dtype:
    return np.dtype([(field, np.int64) for field in fields], align=True)


#: An absent block, slot or target.
NONE = -1
#: The log density of what cannot happen. It is finite so that differences are never NaN.
EMPTY = -1e250
#: The first two blocks of every branch: the likelihood is their ratio.
OUTCOME, CONDITION = 0, 1

#: Put 1/`count` in the atom `source`.
START = 0
#: Carry `source`, a block of `state`, to `destination`'s nodes. The block that edge e of the
#: state leads into is `targets[first_target + e]`; the last entry is where staying leads.
TRANSFER = 1
#: Multiply `source` by its survival, under the covariates of `gap`, up to the end of that gap.
SURVIVE = 2
#: Divide `source` by its survival, under the covariates of `gap`, up to the start of that gap.
REVIVE = 3
#: Add `source` to `destination`, if there is one, and empty it.
SETTLE = 4
#: Run the next `count` steps in rounds, each for as many as its state has in this gap.
REPEAT = 5
#: Add the mass of `source` to the past `destination`.
MERGE = 6

GRID, ATOM, PAST = range(3)

STEP = _record("kind", "gap", "state", "source", "destination", "first_target", "count")
#: A block reaches from time `first` to time `last`, and has the rule of the gap that ends there.
BLOCK = _record("kind", "first", "last")
#: Edges are sorted by the state that they leave. `n_rows` is the height of their hazard tables.
STATE = _record("first_edge", "n_edges", "n_rows", "uses_calendar")
#: A slot is a column of the parameter matrix. `row` is the edge's first in its state's table.
EDGE = _record("family", "slot", "n_parameters", "forward", "hr_slot", "entry_slot", "row")
SUBJECT = _record("first_branch", "n_branches", "first_period", "n_periods")
#: A subject's likelihood is the sum of its other branches over that of the conditions, if it has
#: any; those come last. A branch's pins have the rule that stands at its last time.
BRANCH = _record(
    *("first_step", "n_steps", "first_block", "n_blocks", "first_pin", "n_pins"),
    *("first_link", "n_links", "is_condition", "first_time", "n_times"),
)
#: A pin is planned at the time before it. It takes its room from the gap `rest`.
PIN = _record("time", "rest")
#: Add the slot `source`, times the branch's `time` unless that is absent, to the slot `target`.
LINK = _record("source", "target", "time")
#: Where a rule's numbers are in `Quadrature.numbers` and `Quadrature.windows`.
RULE = _record("n_nodes", "n_inner", "window", "nodes", "pairs", "matrix", "first_window")
#: Rows of a rule's numbers by node, after the node x itself: 1 − x; logs; and the nodes and
#: barycentric weights of a past.
REST, LOG_WEIGHT, LOG_X, LOG_REST, CHEBYSHEV, CHEBYSHEV_WEIGHT = range(1, 7)

#: Rows of a hazard table, which has one column for each (entry, exit) pair of times.
LOG_DURATION, ENTRY_TIME, EXIT_TIME, LOG_SURVIVAL, LOG_SURVIVAL_BAR, N_SHARED_ROWS = range(6)
#: Rows of each edge in that table. The pair (cumulative, log hazard) is then repeated for the
#: derivative by each parameter. A "bar" is the derivative of the log-likelihood by that row.
LOG_HAZARD_BAR, CUMULATIVE, LOG_HAZARD, N_EDGE_ROWS = range(4)


class Plan(NamedTuple):
    """What the graph and the data fix. `times` and `periods` run over all branches."""

    states: NDArray
    edges: NDArray
    subjects: NDArray
    branches: NDArray
    pins: NDArray
    links: NDArray
    steps: NDArray
    blocks: NDArray
    targets: NDArray
    #: Which of the subject's periods holds in the gap that starts at each time.
    periods: NDArray
    times: NDArray


class Quadrature(NamedTuple):
    """How finely a plan is integrated. `rule_of_gap` lines up with `Plan.times`."""

    rule_of_gap: NDArray
    #: By gap and state, how often it is left unseen in a cycle. Empty if there are no cycles.
    rounds: NDArray
    #: The subjects, with those that share rules together, so that the rules stay in cache.
    order: NDArray
    rules: NDArray
    windows: NDArray
    numbers: NDArray


class Packed(NamedTuple):
    """A `Plan` or a `Quadrature`. The integers begin with where each of their parts starts."""

    integers: NDArray
    numbers: NDArray


def pack(record: Plan | Quadrature) -> Packed:
    """Join the integer arrays of a record, whose last array holds its numbers."""
    *parts, numbers = record
    bounds = np.cumsum([len(parts) + 1, *(array.size for array in parts)])
    return Packed(np.concatenate([bounds, *parts], axis=None, dtype=np.int64), numbers)


@register_jitable
def part(integers: NDArray, index: int) -> NDArray:
    """One of the arrays that `pack` joined."""
    return integers[integers[index] : integers[index + 1]]


@register_jitable
def subject_order(rule_integers: NDArray) -> NDArray:
    """`Quadrature.order` of a packed rule."""
    return part(rule_integers, 2)
