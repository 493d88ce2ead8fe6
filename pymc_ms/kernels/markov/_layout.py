"""The records of a Markov plan, and the working memory of its kernel.

Wherever a subject's state is known, the past and the future are independent. So each history is
cut there into *segments*, and four segments run side by side, one in each lane. A *stop* is one of
a segment's times. Its *kind* says what can happen in the gap that ends there, and what was seen.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms.kernels._packing import record

#: An edge's log hazard is that of its `family`, unless that is absent, plus its terms.
EDGE = record(
    *("source", "target", "family", "slot", "n_parameters"),
    *("first_constant", "n_constants", "first_term", "n_terms"),
)
#: A slot times a power of time. A step counts only in the gaps that are frozen, or start, at or
#: after the time `constants[onset]`. A term `in_scale` is multiplied by −shape as well.
TERM = record("slot", "power", "onset", "in_scale")
#: `first` is a position in the histories, and `kind` is that of the first stop.
SEGMENT = record("first", "n_stops", "kind", "subject", "from_zero")
#: Where a kind `emits`, every state that it keeps has a factor.
KIND = record("first_factor", "n_factors", "emits")
#: A probability that multiplies a state, with its place in `Plan.options`.
FACTOR = record("state", "first_option", "n_options")
#: The kind that changes nothing, for lanes whose segment has ended.
IDLE = 0

#: How time is spread over the cells of a gap: there is one cell, with its hazards frozen; evenly;
#: or evenly in log time, which makes a power of time smooth.
FROZEN, EVEN, LOGARITHMIC = range(3)


class Plan(NamedTuple):
    """What the graph and the data fix."""

    #: The spread of time, the number of states, and the most stops in a segment.
    sizes: NDArray
    edges: NDArray
    terms: NDArray
    constants: NDArray
    segments: NDArray
    #: Subject i has the segments from ``first_segment[i]`` up to the next one's, and likewise.
    first_segment: NDArray
    first_period: NDArray
    kinds: NDArray
    factors: NDArray
    options: NDArray
    #: A row of zeros and ones for each kind, laid out as `Places` has them from `allowed` on.
    masks: NDArray
    #: By position: the kind of the stop, and the parameters and frozen time of the next gap.
    kind_at: NDArray
    periods: NDArray
    frozen: NDArray
    #: How many times each segment counts.
    counts: NDArray
    times: NDArray


class Places(NamedTuple):
    """Where things are on the tape. Each entry of these arrays is four lanes wide."""

    #: The length of a vector by state, and of one by edge.
    states: int
    edges: int
    #: Masks. By edge: it may be taken unseen; it may be the move that is seen at the stop. By
    #: state: it matters in the gap; it matters after the stop. Then two flags.
    allowed: int
    jumps: int
    live: int
    kept: int
    is_jump: int
    conditions: int
    #: By node; and by node and edge, hazards times the node's weight, and their bars.
    times: int
    log_times: int
    log_weights: int
    rates: int
    rates_bar: int
    #: One exponential's generator plus a multiple of the identity, by edge and by state.
    moves: int
    stays: int
    moves_bar: int
    stays_bar: int
    #: Vectors by state: the sum of a series; the bar of the latest vector; and two for scratch.
    total: int
    bar: int
    carry: int
    spare: int
    #: Of a stiff exponential: its halvings, their factor and each square's divisor; one row's
    #: series; and the squares.
    divisors: int
    terms: int
    squares: int
    #: What the exponentials of a gap leave for the reverse pass, and the length of each.
    traces: int
    trace_size: int
    #: The vector before each exponential of a gap, and after each stop of a segment.
    vectors: int
    stops: int
    #: Scratch for a family.
    table: int
    end: int
