"""What rows say about a path through the graph, in the form that the kernels take."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._columns import runs
from pymc_ms.graph import StateGraph, States

#: The two kinds of emission.
VALUE, PROMPT = 1, 2


class Observation(NamedTuple):
    """What is known at one time, and about the gap that ends there."""

    #: The subject is in one of these states.
    states: States
    #: The states that may have been entered unseen during the gap.
    unseen: States
    #: If not empty, a move out of one of these states happened at exactly this time.
    jump_from: States = frozenset()
    #: Whether the likelihood is conditional on everything up to this time.
    conditions: bool = False
    #: Moves, as (from, to), that cannot have happened since the time before.
    barred: frozenset[tuple[int, int]] = frozenset()
    #: What was recorded, if that may be wrong. `states` are then those that can be read so.
    reading: States = frozenset()
    #: Whether the gap that ends here is left out of the likelihood. `states` are then all that the
    #: rows so far allow. Where the likelihood goes on there is one, and its clock is known.
    left_out: bool = False
    #: The sum of `VALUE`, if the row has an outcome's value, and `PROMPT`, if it was prompted.
    #: The likelihood is never conditional on these.
    emits: int = 0


class Histories(NamedTuple):
    """Every subject's observations, end to end in order of time.

    The subject entered its first observation's state at its first time.
    """

    observations: tuple[Observation, ...]
    #: Subject i has the positions from ``bounds[i]`` up to ``bounds[i + 1]``.
    bounds: NDArray
    times: NDArray
    #: The index into `observations` at each position.
    codes: NDArray
    #: The row of the panel behind each position. An origin has its subject's first row.
    rows: NDArray

    @property
    def origins(self) -> NDArray:
        """When each subject's path begins."""
        return self.times[self.bounds[:-1]]

    @property
    def subject_of(self) -> NDArray:
        """The subject at each position."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    @property
    def before_entry(self) -> NDArray:
        """Whether the likelihood is conditional on the gap that starts at each position."""
        conditions = np.array([seen.conditions for seen in self.observations])[self.codes]
        conditions[self.bounds[:-1]] = False  # nothing comes before these
        if not conditions.any():
            return conditions
        passed = np.cumsum(conditions)
        return passed < passed[self.bounds[1:] - 1][self.subject_of]

    @property
    def left_out(self) -> NDArray:
        """Whether the gap that ends at each position is left out."""
        return np.array([seen.left_out for seen in self.observations])[self.codes]

    @property
    def starts_gap(self) -> NDArray:
        """Whether a gap starts at each position, to the subject's next, and is not left out."""
        starts = np.roll(~self.left_out, -1)
        starts[self.bounds[1:] - 1] = False
        return starts

    def of_subjects(self, chosen: NDArray, row_bounds: NDArray) -> "Histories":
        """For `PanelData.of_subjects`, of a panel whose rows have these bounds."""
        at, lengths = runs(self.bounds, chosen), np.diff(self.bounds)[chosen]
        n_rows = np.diff(row_bounds)[chosen]
        shifts = np.repeat(n_rows.cumsum() - n_rows - row_bounds[chosen], lengths)
        columns = np.r_[0, lengths.cumsum()], self.times[at], self.codes[at], self.rows[at] + shifts
        return Histories(self.observations, *columns)

    def segments(self) -> tuple[NDArray, NDArray]:
        """Cut wherever the state is known: each stretch's first position and number of positions.

        In a Markov process they are independent, so those wholly before entry are left out.
        """
        known = np.array([len(seen.states) == 1 for seen in self.observations])[self.codes]
        is_last = ~self.starts_gap
        is_first = np.roll(is_last, 1)
        first = np.flatnonzero(is_first | (known & ~is_last))
        last = np.flatnonzero(is_last | (known & ~is_first))
        counts = np.where(last == first, ~self.left_out[first], ~self.before_entry[last - 1])
        return first[counts], (last - first + 1)[counts]


def group_patterns(codes: NDArray, bounds: NDArray) -> tuple[list[NDArray], NDArray]:
    """The distinct runs of codes, and which of them each subject has."""
    raw, ends = codes.astype(np.int32).tobytes(), (4 * bounds).tolist()
    seen: dict[bytes, int] = {}
    which = [seen.setdefault(raw[a:b], len(seen)) for a, b in zip(ends, ends[1:], strict=False)]
    return [np.frombuffer(pattern, np.int32) for pattern in seen], np.array(which)


def possible_states(graph: StateGraph, history: Sequence[Observation]) -> Iterator[States]:
    """The states that agree with the observations so far, at each time in turn."""
    states = history[0].states
    yield states
    for observation in history[1:]:
        states = states.union(graph.entered_from(states, observation.unseen))
        if observation.jump_from:
            left = states & observation.jump_from
            states = frozenset(target for state in left for target in graph.successors[state])
        states = observation.states if observation.left_out else states & observation.states
        yield states


def conditioned_at(history: Sequence[Observation]) -> int:
    """The time up to which the likelihood is conditional."""
    return next((time for time, seen in enumerate(history) if seen.conditions), 0)


def usable_states(
    graph: StateGraph, history: Sequence[Observation]
) -> tuple[list[States], list[list[int]]]:
    """The states at each time, and the unseen entries in each gap, that some path can use."""
    needed, conditioned = list(possible_states(graph, history)), conditioned_at(history)
    entered: list[list[int]] = [[] for _ in needed]
    for gap in reversed(range(len(needed) - 1)):
        seen, goal = history[gap + 1], needed[gap + 1]
        if seen.left_out:
            continue
        if seen.jump_from:
            goal = frozenset(s for s in seen.jump_from if goal & set(graph.successors[s]))
        reachable = graph.entered_from(needed[gap], seen.unseen)
        useful = {
            state
            for state in needed[gap].union(reachable)
            if state in goal or goal.intersection(graph.entered_from([state], seen.unseen))
        }
        entered[gap] = [state for state in reachable if state in useful]
        if gap != conditioned or not conditioned:
            needed[gap] &= useful
    return needed, entered
