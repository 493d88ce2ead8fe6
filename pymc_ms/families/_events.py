"""`Events`: the graph of events that each happen at most once."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations

from pymc_ms._messages import count, listing, show, suggestion
from pymc_ms.data._event_names import read_terminal, state_name
from pymc_ms.errors import ModelError
from pymc_ms.families._base import EventEdge, Family, changed, family_data
from pymc_ms.graph import MOST_STATES


class Events(Mapping[tuple[str, str], Family]):
    """The transitions among events that each happen at most once, with shared baselines.

    A state is named by the events that have happened, in the order in which they are listed:
    ``"none"``, ``"dementia"``, ``"dementia+institution"``. A terminal event leads to one state of
    its own name. An event has the same coefficients on all its transitions, and each goes by the
    first transition on which it acts: ``"none->death.log_shape[Intercept]"``,
    ``"dementia->death.log_hr[dementia]"``.

    Parameters
    ----------
    events
        Maps each event to the family of its baseline hazard. Pass ``clock="forward"`` for a
        baseline on the panel's time; a reset clock restarts at every event.
    terminal
        The events after which nothing can happen, such as death.
    effects
        Maps an event to a formula for its log hazard ratio, which adds to the family's ``ph=``.
        There the name of another event is 1 once that has happened, and ``<name>_time`` is when
        it happened, seen or not. Both are 0 until then. Times must enter linearly.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> events = ms.Events(
    ...     {"dementia": ms.Weibull(clock="forward"), "death": ms.Gompertz(clock="forward")},
    ...     terminal=["death"],
    ...     effects={"death": "dementia + dementia_time"},
    ... )
    >>> list(events)
    [('none', 'dementia'), ('none', 'death'), ('dementia', 'death')]
    """

    def __init__(
        self,
        events: Mapping[str, Family],
        terminal: Iterable[str] | None = None,
        *,
        effects: Mapping[str, str] | None = None,
    ) -> None:
        _check_families(events)
        final = read_terminal(list(events), terminal, ModelError)
        effects = _checked_effects(effects, list(events))
        others = [name for name in events if name not in final]
        if 2 ** len(others) + len(final) > MOST_STATES:
            raise ModelError(
                f"These events make {count(2 ** len(others) + len(final), 'state')}; the limit is "
                f"{MOST_STATES}. Merge events that the analysis need not tell apart."
            )
        states = [some for n in range(len(others) + 1) for some in combinations(others, n)]
        after = {e: frozenset(state_name(some) for some in states if e in some) for e in others}
        self._transitions: dict[tuple[str, str], Family] = {}
        for happened in states:
            for name in (name for name in events if name not in happened):
                target = [name] if name in final else [e for e in others if e in (name, *happened)]
                formulas = family_data(events[name]).ph, effects.get(name)
                family = changed(
                    events[name],
                    ph=" + ".join(filter(None, formulas)) or None,
                    event=EventEdge(name, tuple(events), frozenset(happened), after),
                )
                self._transitions[state_name(happened), state_name(target)] = family

    def __getitem__(self, transition: tuple[str, str]) -> Family:
        return self._transitions[transition]

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._transitions)

    def __len__(self) -> int:
        return len(self._transitions)

    def __repr__(self) -> str:
        lines = (f"  {a}->{b}: {family!r}" for (a, b), family in self.items())
        return "\n".join([f"Events: {count(len(self), 'transition')}", *lines])


def _check_families(events: object) -> None:
    if not isinstance(events, Mapping) or not events:
        raise ModelError(
            "Events maps each event to a family, as in {'death': ms.Weibull(clock='forward')}; "
            f"got {events!r}."
        )
    for name, family in events.items():
        if not isinstance(family, Family):
            raise ModelError(
                f"The event {show(name)} needs a family such as ms.Weibull(clock='forward'); "
                f"got {family!r}."
            )


def _checked_effects(effects: object, events: list[str]) -> Mapping[str, str]:
    if effects is None:
        return {}
    if not isinstance(effects, Mapping) or not all(isinstance(f, str) for f in effects.values()):
        raise ModelError(
            f"effects= maps events to formulas, as in {{'death': 'dementia'}}; got {effects!r}."
        )
    for name in effects:
        if name not in events:
            raise ModelError(
                f"{show(name)} in effects= is not an event.{suggestion(name, events)} The events "
                f"are {listing(events)}."
            )
    return effects
