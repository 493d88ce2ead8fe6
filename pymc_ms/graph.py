"""The graph of states and transitions."""

from collections.abc import Hashable, Iterable, Sequence

import networkx as nx

from pymc_ms._messages import count, listing, show
from pymc_ms.errors import ModelError

__all__: list[str] = []

MOST_STATES, MOST_TRANSITIONS = 128, 2000

States = frozenset[int]


class StateGraph:
    """States, numbered in order of first mention, and the edges between them, as listed."""

    def __init__(self, transitions: Iterable[tuple[Hashable, Hashable]]) -> None:
        self.pairs = pairs = list(transitions)
        _check_pairs(pairs)
        self.labels: tuple[Hashable, ...] = tuple(dict.fromkeys(s for pair in pairs for s in pair))
        if len(self.labels) > MOST_STATES:
            raise ModelError(
                f"The graph has {count(len(self.labels), 'state')}; the limit is {MOST_STATES}. "
                "Merge states that the analysis need not tell apart."
            )
        number = {label: index for index, label in enumerate(self.labels)}
        self.edges = tuple((number[source], number[target]) for source, target in pairs)
        self.edge_names = tuple(f"{source}->{target}" for source, target in pairs)
        for names in ([str(label) for label in self.labels], self.edge_names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            if repeated:
                raise ModelError(
                    f"Different states or transitions are all written {listing(repeated)}, so "
                    "their coefficients would share a name. Spell each state one way."
                )
        self.states: States = frozenset(number.values())
        #: The edges out of each state, as indices into `edges`.
        self.exits = tuple(
            tuple(e for e, (source, _) in enumerate(self.edges) if source == state)
            for state in range(len(self.labels))
        )
        self.successors = tuple(tuple(self.edges[e][1] for e in out) for out in self.exits)
        self.absorbing: States = frozenset(s for s in self.states if not self.exits[s])
        #: The states that nothing leads to. Where every state can be re-entered: the first one.
        self.initial: States = self.states - {target for _, target in self.edges} or frozenset({0})
        self.digraph = nx.DiGraph(self.edges)
        self._entered: dict[tuple[States, States], list[int]] = {}

    def entered_from(self, sources: Iterable[int], through: States) -> list[int]:
        """The states that one or more moves within ``through`` can enter, nearest first."""
        key = frozenset(sources), through
        if key not in self._entered:
            entered: dict[int, None] = {}
            frontier = sorted(key[0])
            while frontier:
                step = (t for s in frontier for t in self.successors[s] if t in through)
                frontier = list(dict.fromkeys(t for t in step if t not in entered))
                entered.update(dict.fromkeys(frontier))
            self._entered[key] = list(entered)
        return self._entered[key]

    def name(self, states: Iterable[int]) -> str:
        """Quote one state or several, for a message."""
        return " or ".join(show(self.labels[state]) for state in sorted(states))


def _check_pairs(pairs: Sequence[object]) -> None:
    if not pairs:
        raise ModelError("There are no transitions. Map each (from, to) pair to a family.")
    if len(pairs) > MOST_TRANSITIONS:
        raise ModelError(
            f"The graph has {len(pairs):,} transitions; the limit is {MOST_TRANSITIONS:,}. Merge "
            "states that the analysis need not tell apart."
        )
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ModelError(
                f"A transition is a (from, to) pair such as ('well', 'dead'), not {pair!r}."
            )
        if pair[0] == pair[1]:
            raise ModelError(
                f"The transition {pair!r} leads from a state to itself. Staying is implied: "
                "remove it."
            )
