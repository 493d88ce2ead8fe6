"""Writing the steps of the forward pass for one pattern of observations."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import networkx as nx

from pymc_ms.data._observations import Observation, possible_states
from pymc_ms.graph import StateGraph, States
from pymc_ms.likelihood.semi_markov import _layout as layout
from pymc_ms.likelihood.semi_markov._layout import CONDITION, NONE, OUTCOME
from pymc_ms.likelihood.semi_markov._rules import SMOOTH, STRONG, WEAK, Ends


class _Block(NamedTuple):
    is_atom: bool
    time: int

    @property
    def last_time(self) -> int:
        return self.time + (not self.is_atom)


class Program:
    """The blocks and steps for the subjects of one pattern.

    Parameters
    ----------
    graph
        The states and edges.
    rough
        The states whose hazards may be singular just after entry.
    history
        What is known at each time.
    changes
        Whether the covariates change at each time.
    """

    def __init__(
        self,
        graph: StateGraph,
        rough: States,
        history: Sequence[Observation],
        changes: Sequence[bool],
    ) -> None:
        self._graph, self._rough, self._history = graph, rough, history
        self.steps: list[tuple[int, ...]] = []
        self.targets: list[int] = []
        self.blocks: list[_Block] = []
        #: For each time, about the gap that starts there.
        self.ends = [Ends()] * len(history)
        self.cyclic = [False] * len(history)
        #: The blocks of each state that the subject may still be in.
        self._alive: dict[int, list[int]] = defaultdict(list)
        self._write(changes)

    def _write(self, changes: Sequence[bool]) -> None:
        history, last = self._history, len(self._history) - 1
        conditioned = next((t for t, seen in enumerate(history) if seen.conditions), 0)
        self._new_block(True, last)
        self._new_block(True, conditioned)
        if not conditioned:
            self._step(layout.START, source=CONDITION, count=1)
        if not last:
            self._step(layout.START, source=OUTCOME, count=1)
            return
        needed, entered = self._prune(conditioned)
        for state in sorted(needed[0]):
            self._alive[state].append(self._new_block(True, 0))
            self._step(layout.START, source=self._alive[state][0], count=len(history[0].states))
        for gap in range(last):
            if gap and changes[gap]:
                self._change_covariates(gap)
            self._cross_gap(gap, entered[gap])
            self._observe(gap, needed[gap + 1])
            if gap + 1 == conditioned:
                self._sum_alive(gap, CONDITION)
        if not history[last].jump_from:
            self._sum_alive(last - 1, OUTCOME)

    def _prune(self, conditioned: int) -> tuple[list[States], list[list[int]]]:
        """The states at each time, and the unseen entries in each gap, that a path can use."""
        graph, needed = self._graph, list(possible_states(self._graph, self._history))
        entered: list[list[int]] = [[] for _ in needed]
        for gap in reversed(range(len(needed) - 1)):
            seen, goal = self._history[gap + 1], needed[gap + 1]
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

    def _cross_gap(self, gap: int, entered: list[int]) -> None:
        """Sum over the unseen moves of one gap."""
        if not entered:
            return
        moves = self._graph.digraph.subgraph(entered)
        self.cyclic[gap] = len(entered) > 1 and not nx.is_directed_acyclic_graph(moves)
        grids = {state: self._new_block(False, gap) for state in entered}
        # In a cycle, each round moves on only what has arrived since the round before.
        arrivals = {s: self._new_block(False, gap) for s in entered} if self.cyclic[gap] else grids
        for state, blocks in self._alive.items():
            for block in blocks:
                self._transfer(gap, state, block, arrivals)
        first_step, first_left = len(self.steps), self.ends[gap].left
        for state in entered if self.cyclic[gap] else nx.topological_sort(moves):
            if self._transfer(gap, state, arrivals[state], arrivals):
                after_move = not self._rough.isdisjoint(moves.predecessors(state))
                self._grade(gap, nested=True, inner_left=max(first_left, WEAK * after_move))
            if self.cyclic[gap]:
                self._step(layout.SETTLE, gap, state, arrivals[state], grids[state])
        if self.cyclic[gap]:
            self._step(layout.REPEAT, gap, count=len(self.steps) - first_step)
            for state in entered:
                self._step(layout.SETTLE, gap, state, arrivals[state], grids[state])
        for state, block in grids.items():
            self._alive[state].append(block)

    def _observe(self, gap: int, needed: States) -> None:
        """Keep what agrees with the observation that ends the gap."""
        jump_from, before = self._history[gap + 1].jump_from, self._alive
        if not jump_from:
            self._alive = defaultdict(list, {s: before[s] for s in sorted(needed)})
            return
        is_last = gap + 2 == len(self._history)
        atoms = {s: OUTCOME if is_last else self._new_block(True, gap + 1) for s in sorted(needed)}
        for state in sorted(jump_from):
            for block in before[state]:
                self._transfer(gap, state, block, atoms)
        self._alive = defaultdict(list, {state: [atom] for state, atom in atoms.items()})

    def _sum_alive(self, gap: int, result: int) -> None:
        for state, blocks in self._alive.items():
            for block in blocks:
                self._transfer(gap, state, block, {}, stay=result)

    def _change_covariates(self, gap: int) -> None:
        for state, blocks in self._alive.items():
            for block in blocks:
                if self._graph.exits[state] and self.blocks[block] != (True, gap):
                    self._step(layout.SURVIVE, gap - 1, state, block)
                    self._step(layout.REVIVE, gap, state, block)
                    if state in self._rough and self.blocks[block] == (False, gap - 1):
                        self._grade(gap - 1, right=WEAK)

    def _transfer(
        self, gap: int, state: int, source: int, into: Mapping[int, int], stay: int = NONE
    ) -> bool:
        """Add a TRANSFER step, unless no edge of the state leads ``into`` a block."""
        targets = [into.get(target, NONE) for target in self._graph.successors[state]] + [stay]
        destination = max(targets)
        if destination == NONE:
            return False
        self._step(layout.TRANSFER, gap, state, source, destination, len(self.targets))
        self.targets += targets
        if state in self._rough:
            self._note_singularity(self.blocks[source], self.blocks[destination], stay == NONE)
        return True

    def _note_singularity(self, entry: _Block, exits: _Block, moves: bool) -> None:
        """Grade the ends at which a sojourn in a rough state can be arbitrarily short."""
        if entry == exits:
            self._grade(exits.time, left=WEAK, right=WEAK, inner_right=STRONG)
        elif entry.last_time == exits.time:
            if not exits.is_atom:
                self._grade(exits.time, left=STRONG if entry.is_atom else WEAK)
            if not entry.is_atom:
                self._grade(entry.time, right=STRONG if exits.is_atom and moves else WEAK)

    def _grade(self, gap: int, **at_least: int) -> None:
        ends = self.ends[gap]._asdict()
        self.ends[gap] = Ends(*(max(ends[end], at_least.get(end, SMOOTH)) for end in ends))

    def _new_block(self, is_atom: bool, time: int) -> int:
        self.blocks.append(_Block(is_atom, time))
        return len(self.blocks) - 1

    def _step(
        self,
        kind: int,
        gap: int = 0,
        state: int = 0,
        source: int = NONE,
        destination: int = NONE,
        first_target: int = NONE,
        count: int = 0,
    ) -> None:
        self.steps.append((kind, gap, state, source, destination, first_target, count))
