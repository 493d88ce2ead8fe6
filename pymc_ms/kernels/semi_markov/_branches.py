"""Splitting a history by the gaps in which events fell, where later hazards read their times.

The forward pass knows one time: when the current state was entered. A time that must outlast a
later move is made a time of the history instead. The history is split by which such event came
first, and in which gap, and each part is split again until no other is left.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pymc_ms.data._observations import Observation, conditioned_at, possible_states, usable_states
from pymc_ms.graph import StateGraph, States
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels._process import Hazard

#: Each latent time multiplies the work by the number of nodes.
MOST_LATENT_TIMES = 2


class TooManyLatentTimesError(Exception):
    """A history needs more than `MOST_LATENT_TIMES` latent times. Any argument is its subjects."""


class Branch(NamedTuple):
    """One part of a history, with the records of its latent times and links."""

    history: Sequence[Observation]
    #: The time of the whole history behind each time. A latent time has that of the time before it.
    sources: list[int]
    latent_times: Sequence[tuple[int, int]] = ()
    links: Sequence[tuple[int, int, int]] = ()
    is_condition: bool = False


def split_into_branches(
    graph: StateGraph, hazards: Sequence[Hazard], history: Sequence[Observation]
) -> list[Branch]:
    """The branches whose likelihoods add up to that of a history, and then to its condition."""
    whole = Branch(history, list(range(len(history))))
    if not any(hazard.event_slots for hazard in hazards):
        return [whole]
    splitter, conditioned = _Splitter(graph, hazards), conditioned_at(history)
    if not splitter.outlasting(history, {}):
        return [splitter.finish(whole, {})]
    plain = [seen._replace(conditions=False) for seen in history]
    branches: list[Branch] = []
    for is_condition in (False, True)[: 1 + bool(conditioned)]:
        size = conditioned + 1 if is_condition else len(plain)
        for start in sorted(history[0].states):
            part = [plain[0]._replace(states=frozenset({start})), *plain[1:size]]
            part[-1] = part[-1]._replace(emits=part[-1].emits * (not is_condition))
            before = {event: 0 for event in splitter.events if start in event}
            begun = Branch(part, list(range(size)), is_condition=is_condition)
            branches += splitter.split(begun, before)
    return branches


class _Splitter:
    """An event is the set of states in which it has happened. ``timed`` gives events' times."""

    def __init__(self, graph: StateGraph, hazards: Sequence[Hazard]) -> None:
        self._graph, self._hazards = graph, hazards
        #: Each event, with the states whose hazards remember its time.
        self.events: dict[States, set[int]] = {}
        for (source, _), hazard in zip(graph.edges, hazards, strict=True):
            for event, _ in hazard.event_slots:
                self.events.setdefault(event, set()).add(source)

    def outlasting(
        self, history: Sequence[Observation], timed: Mapping[States, int]
    ) -> list[States]:
        """The untimed events after which a path can move on to a state that remembers them."""
        needed, entered = usable_states(self._graph, history)
        moves = {
            (source, target)
            for gap, seen in enumerate(history[1:])
            for source in needed[gap].union(entered[gap])
            for target in self._graph.successors[source]
            if target in entered[gap] or (source in seen.jump_from and target in needed[gap + 1])
        }
        return [
            event
            for event, remembering in self.events.items()
            if event not in timed and any(a in event and b in remembering for a, b in moves)
        ]

    def split(self, branch: Branch, timed: Mapping[States, int]) -> Iterator[Branch]:
        history, sources = list(branch.history), branch.sources
        if not all(possible_states(self._graph, history)):
            return
        if len(sources) - len(set(sources)) > MOST_LATENT_TIMES:
            raise TooManyLatentTimesError
        events = self.outlasting(history, timed)
        if not events:
            yield self.finish(branch, timed)
            return
        clear = self._graph.states.difference(*events)
        not_yet = [s._replace(states=s.states & clear, unseen=s.unseen & clear) for s in history]
        yield from self.split(branch._replace(history=not_yet), timed)
        for event in events:
            after = event.difference(*(other for other in events if other != event))
            for time, seen in enumerate(history[1:], 1):
                before, unseen = not_yet[:time], not_yet[time].unseen
                if seen.jump_from:
                    jump = seen._replace(states=seen.states & after, unseen=unseen)
                    part = branch._replace(history=[*before, jump, *history[time + 1 :]])
                    yield from self.split(part, {**timed, event: time})
                latent_time = Observation(seen.unseen & after, unseen, clear, barred=seen.barred)
                part = branch._replace(
                    history=[*before, latent_time, *history[time:]],
                    sources=[*sources[:time], *sources[time - 1 :]],
                )
                later = {other: at + (at >= time) for other, at in timed.items()}
                yield from self.split(part, {**later, event: time})

    def finish(self, branch: Branch, timed: Mapping[States, int]) -> Branch:
        """Add the records. An event that is left untimed is the one that entered its state."""
        sources = branch.sources
        latent_times = [
            (time, time + sources[time + 1 :].count(sources[time]))
            for time in range(1, len(sources))
            if sources[time] == sources[time - 1]
        ]
        links = [
            (slot, hazard.hr_slot, timed[event])
            if event in timed
            else (slot, hazard.entry_slot, NONE)
            for hazard in self._hazards
            if hazard.hr_slot is not None and hazard.entry_slot is not None
            for event, slot in hazard.event_slots
        ]
        return branch._replace(latent_times=latent_times, links=links)
