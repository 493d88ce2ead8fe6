"""Writing the steps of the forward pass for one pattern of observations."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import networkx as nx
from numpy.typing import NDArray

from pymc_ms._numerics.lanes import WIDTH
from pymc_ms.data._observations import Observation, conditioned_at, usable_states
from pymc_ms.graph import States
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._layout import ATOM, CONDITION, GRID, OUTCOME, PAST
from pymc_ms.kernels.semi_markov.quadrature._rules import STRONG, WEAK, Ends

#: A state's blocks from before the last gap are merged when there are this many.
_MERGE_AT = 4


class _Block(NamedTuple):
    kind: int
    first: int
    last: int


class Program:
    """The blocks and steps for the subjects of one pattern.

    Parameters
    ----------
    process
        The model.
    singular, kinked
        The states whose hazards may be singular just after entry, and those with later kinks.
    history
        What is known at each time.
    changes
        Whether the covariates change at each time.
    start
        The first observation of the whole history, of which this may be one branch.
    """

    def __init__(
        self,
        process: Process,
        singular: States,
        kinked: States,
        history: Sequence[Observation],
        changes: NDArray,
        start: Observation,
    ) -> None:
        self._process, self._graph, self._history = process, process.graph, history
        self._singular, self._kinked = singular, kinked
        self.steps: list[tuple[int, ...]] = []
        self.targets: list[int] = []
        self.blocks: list[_Block] = []
        #: For each time, about the gap that starts there.
        self.ends = [Ends()] * len(history)
        self.cyclic = [False] * len(history)
        #: The blocks of each state that the subject may still be in.
        self._alive: dict[int, list[int]] = defaultdict(list)
        self._write(changes, start)

    def _write(self, changes: NDArray, start: Observation) -> None:
        history, last = self._history, len(self._history) - 1
        conditioned = conditioned_at(history)
        self._new_block(ATOM, last)
        self._new_block(ATOM, conditioned)
        if not conditioned or history[conditioned].left_out:
            self._step(layout.START, source=CONDITION, count=1)
        needed, entered = usable_states(self._graph, history)
        for state in sorted(needed[0]):
            self._alive[state].append(self._new_block(ATOM, 0))
            self._step(layout.START, source=self._alive[state][0], count=1 if last else WIDTH)
        self._weigh(0, partial(self._process.factors, start, is_start=True))
        self._weigh(0, partial(self._process.emitted, history[0]))
        if not last:
            for (atom,) in self._alive.values():
                self._step(layout.SETTLE, source=atom, destination=OUTCOME)
            return
        for gap in range(last):
            if history[gap + 1].left_out:
                if not history[gap].left_out:
                    self._skip_from(gap)
                continue
            for state in () if history[gap].left_out else self._alive:
                self._carry_over(gap, state, changes[gap])
            self._cross_gap(gap, entered[gap], history[gap + 1].jump_from or needed[gap + 1])
            self._observe(gap, needed[gap + 1])
            self._weigh(gap + 1, partial(self._process.factors, history[gap + 1], is_start=False))
            if gap + 1 == conditioned:
                self._sum_alive(gap, CONDITION)
            self._weigh(gap + 1, partial(self._process.emitted, history[gap + 1]))
        if not history[last].jump_from:
            self._sum_alive(last - 1, OUTCOME)
        elif history[last].emits:
            self._join([atom for (atom,) in self._alive.values()], OUTCOME, last)

    def _join(self, atoms: list[int], into: int, time: int) -> None:
        """Add up some atoms. Settling counts each lane, so one of as many equal parts is taken."""
        for atom in atoms:
            self._step(layout.SETTLE, time, source=atom, destination=into)
        self._step(layout.WEIGH, time, 0, into, NONE, len(self.targets), 2 * WIDTH)
        self.targets += [number for lane in range(WIDTH) for number in (NONE, int(not lane))]

    def _skip_from(self, time: int) -> None:
        """Move all the mass at a time to the known stay in which the likelihood next goes on."""
        history, hazards = self._history, self._process.hazards
        resumed = next(t for t in range(time + 1, len(history)) if not history[t + 1].left_out)
        (state,) = history[resumed].states
        entry = max(t for t in range(resumed + 1) if not t or history[t].jump_from)
        if all(hazards[edge].is_memoryless for edge in self._graph.exits[state]):
            entry = resumed
        if not time or history[time].jump_from:
            atoms = [atom for (atom,) in self._alive.values()]
        else:
            atoms = [self._new_block(ATOM, time)]
            self._sum_alive(time - 1, atoms[0])
        stay = self._new_block(ATOM, entry)
        self._join(atoms, stay, time)
        if entry < resumed:
            self._step(layout.REVIVE, resumed, state, stay)
        self._alive = defaultdict(list, {state: [stay]})

    def _cross_gap(self, gap: int, entered: list[int], kept: States) -> None:
        """Sum over the unseen moves of one gap, at whose end the subject is in a ``kept`` state."""
        if not entered:
            return
        moves = self._graph.digraph.subgraph(entered)
        cyclic = self.cyclic[gap] = len(entered) > 1 and not nx.is_directed_acyclic_graph(moves)
        arrivals = {state: self._new_block(GRID, gap) for state in entered}
        # In a cycle, each round moves on only what has arrived since the round before.
        totals = {s: self._new_block(GRID, gap) for s in sorted(kept & set(entered)) if cyclic}
        for state, blocks in self._alive.items():
            for block in blocks:
                self._transfer(gap, state, block, arrivals)
        first_step, first_left = len(self.steps), self.ends[gap].left
        for state in entered if cyclic else nx.topological_sort(moves):
            if self._transfer(gap, state, arrivals[state], arrivals):
                after_move = not self._singular.isdisjoint(moves.predecessors(state))
                self._grade(gap, nested=True, inner_left=max(first_left, WEAK * after_move))
                if cyclic:
                    self._step(layout.SETTLE, gap, state, arrivals[state], totals.get(state, NONE))
        if cyclic:
            self._step(layout.REPEAT, gap, count=len(self.steps) - first_step)
            self.steps.insert(first_step, self.steps.pop())
            for state, total in totals.items():
                self._step(layout.SETTLE, gap, state, arrivals[state], total)
        for state, block in (totals if cyclic else arrivals).items():
            self._alive[state].append(block)

    def _observe(self, gap: int, needed: States) -> None:
        """Keep what agrees with the observation that ends the gap."""
        jump_from, before = self._history[gap + 1].jump_from, self._alive
        if not jump_from:
            self._alive = defaultdict(list, {s: before[s] for s in sorted(needed)})
            return
        is_last = gap + 2 == len(self._history) and not self._history[-1].emits
        atoms = {s: OUTCOME if is_last else self._new_block(ATOM, gap + 1) for s in sorted(needed)}
        for state in sorted(jump_from):
            for block in before[state]:
                self._transfer(gap, state, block, atoms)
        self._alive = defaultdict(list, {state: [atom] for state, atom in atoms.items()})

    def _weigh(self, time: int, factors: Callable[[int], list[tuple[int, ...]]]) -> None:
        """Multiply each state by its factors, such as the probability of a reading."""
        for state, blocks in self._alive.items():
            for options in factors(state):
                for block in blocks:
                    self._step(
                        layout.WEIGH, time, state, block, NONE, len(self.targets), len(options)
                    )
                self.targets += options

    def _sum_alive(self, gap: int, result: int) -> None:
        for state, blocks in self._alive.items():
            for block in blocks:
                self._transfer(gap, state, block, {}, stay=result)

    def _carry_over(self, gap: int, state: int, covariates_change: bool) -> None:
        """Bring a state's blocks to the start of a gap, and merge the old ones if they are many."""
        alive, blocks = self._alive[state], self.blocks
        old = [b for b in alive if blocks[b].kind != ATOM and blocks[b].last < gap]
        if len(old) < _MERGE_AT or state in self._kinked:
            old = []
        rebased = [b for b in alive if blocks[b].first < gap] if covariates_change else old
        if not self._graph.exits[state] and state not in self._process.visit_slots:
            rebased = []
        for block in rebased:
            self._step(layout.SURVIVE, gap - 1, state, block)
            if state in self._singular and blocks[block] == (GRID, gap - 1, gap):
                self._grade(gap - 1, right=WEAK)
        kept = [block for block in alive if block not in old]
        if old:
            blocks.append(_Block(PAST, min(blocks[block].first for block in old), gap - 1))
            kept.append(len(blocks) - 1)
            for block in old:
                self._step(layout.MERGE, gap, state, block, kept[-1])
        for block in kept:
            if block in rebased or (rebased and block not in alive):
                self._step(layout.REVIVE, gap, state, block)
        self._alive[state] = kept

    def _transfer(
        self, gap: int, state: int, source: int, into: Mapping[int, int], stay: int = NONE
    ) -> bool:
        """Add a TRANSFER step, unless no edge of the state leads ``into`` a block."""
        barred = self._history[gap + 1].barred
        targets = [
            NONE if (state, target) in barred else into.get(target, NONE)
            for target in self._graph.successors[state]
        ] + [stay]
        destination = max(targets)
        if destination == NONE:
            return False
        self._step(layout.TRANSFER, gap, state, source, destination, len(self.targets))
        self.targets += targets
        entry, exits = self.blocks[source], self.blocks[destination]
        if state in self._kinked and entry.kind == exits.kind == GRID:
            is_singular = entry == exits and state in self._singular
            self._grade(entry.first, split=True, right=STRONG * is_singular)
        if state in self._singular:
            self._note_singularity(entry, exits, stay == NONE)
        return True

    def _note_singularity(self, entry: _Block, exits: _Block, moves: bool) -> None:
        """Grade the ends at which a sojourn in a singular state can be arbitrarily short."""
        if entry == exits and exits.kind == GRID:
            self._grade(exits.first, left=WEAK, right=WEAK, inner_right=STRONG)
        elif entry.last == exits.first:
            if exits.kind == GRID:
                self._grade(exits.first, left=STRONG if entry.kind == ATOM else WEAK)
            if entry.kind == GRID:
                self._grade(entry.first, right=STRONG if exits.kind == ATOM and moves else WEAK)

    def _grade(self, gap: int, **at_least: Any) -> None:
        ends = self.ends[gap]
        raised = {end: max(getattr(ends, end), least) for end, least in at_least.items()}
        self.ends[gap] = ends._replace(**raised)

    def _new_block(self, kind: int, time: int) -> int:
        self.blocks.append(_Block(kind, time, time + (kind == GRID)))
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
