"""The records that a plan is made of, shared by the code that writes and that runs them.

A subject's follow-up is cut at its *times* into *gaps*; gap g runs from time g to time g + 1.
A *block* holds the log density of entering one state: at the nodes of a gap (a grid), at one
known time (an atom), or over many old gaps (a past). *Steps* carry density from block to block.
Subjects that were observed in the same pattern share their steps and blocks.

Most subjects have one *branch*. Where hazards remember the time of an earlier event, there is
a branch for each place at which it can have happened. An unseen one is given a time of its own,
a *latent time*, which is integrated over.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms.kernels._packing import record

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
#: Multiply `source` by a multinomial-logit probability.
#: The `count` numbers from `targets[first_target]` are its options.
WEIGH = 7

GRID, ATOM, PAST = range(3)

STEP = record("kind", "gap", "state", "source", "destination", "first_target", "count")
#: A block reaches from time `first` to time `last`, and has the rule of the gap that ends there.
BLOCK = record("kind", "first", "last")
#: Edges are sorted by the state that they leave. `n_rows` is the height of their hazard tables.
STATE = record(
    "first_edge", "n_edges", "n_rows", "uses_calendar", "first_kink", "n_kinks", "visit_slot"
)
#: `row` is the edge's first in its state's table. Constants and kinks are in `Plan.constants`.
#: The family's hazard jumps at the first `n_jumps` of its constants. The steps of the hazard ratio
#: follow its time effects in `Plan.time_effects`, and the threshold and onset of each follow its
#: constants.
#: With `has_series` the hazard is a power of the duration, and its time effects are linear.
EDGE = record(
    *("family", "slot", "n_parameters", "forward", "hr_slot", "entry_slot", "logit_slot", "row"),
    *(
        "first_constant",
        "n_constants",
        "first_effect",
        "n_effects",
        "n_steps",
        "n_jumps",
        "has_series",
    ),
)
#: A time effect `in_scale` is multiplied by −shape, where the log shape is the family's first slot.
TIME_EFFECT = record("slot", "power", "is_calendar", "in_scale")
SUBJECT = record("first_branch", "n_branches", "first_period", "n_periods")
#: A subject's likelihood is the sum of its other branches over that of the conditions, if it has
#: any; those come last. A branch's latent times have the rule that stands at its last time.
BRANCH = record(
    *("first_step", "n_steps", "first_block", "n_blocks", "first_latent", "n_latent"),
    *("first_link", "n_links", "is_condition", "first_time", "n_times"),
)
#: A latent time is planned at the time before it. It takes its room from the gap `rest`.
LATENT_TIME = record("time", "rest")
#: Add the slot `source`, times the branch's `time` unless that is absent, to the slot `target`.
LINK = record("source", "target", "time")
#: Where a rule's numbers are in `Quadrature.numbers` and `Quadrature.windows`.
RULE = record("n_nodes", "n_inner", "window", "nodes", "pairs", "matrix", "first_window")
#: Rows of a rule's numbers by node, after the node x itself: 1 − x; logs; and the nodes and
#: barycentric weights of a past.
REST, LOG_WEIGHT, LOG_X, LOG_REST, CHEBYSHEV, CHEBYSHEV_WEIGHT = range(1, 7)
#: For split pairs: the Gauss variable, its barycentric weights, and the two powers of its map.
#: Then four rows with the log nodes and log weights of a rule for cumulative hazards.
VARIABLE, BARYCENTRIC, POWERS, SPAN = range(7, 11)

#: Rows of a hazard table, which has one column for each (entry, exit) pair of times.
LOG_DURATION, ENTRY_TIME, EXIT_TIME, LOG_SURVIVAL, LOG_SURVIVAL_BAR, N_SHARED_ROWS = range(6)
#: Rows of each edge in that table. The pair (cumulative, log hazard) is then repeated for the
#: derivative by each parameter, effect and step. A "bar" is the log-likelihood's derivative by
#: that row.
LOG_HAZARD_BAR, CUMULATIVE, LOG_HAZARD, N_EDGE_ROWS = range(4)


class Plan(NamedTuple):
    """What the graph and the data fix. `times` and `periods` run over all branches."""

    states: NDArray
    edges: NDArray
    time_effects: NDArray
    constants: NDArray
    subjects: NDArray
    branches: NDArray
    latent_times: NDArray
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
