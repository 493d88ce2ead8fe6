"""How states are named by the events that have happened."""

from collections.abc import Iterable, Sequence

from pymc_ms._messages import listing, show, suggestion
from pymc_ms.data._labels import as_labels

NO_EVENT = "none"
_JOIN = "+"


def state_name(happened: Iterable[str]) -> str:
    """``"none"``, ``"dementia"``, ``"dementia+institution"``."""
    return _JOIN.join(happened) or NO_EVENT


def events_in(state: object) -> frozenset[str]:
    """The inverse of `state_name`."""
    return frozenset() if state == NO_EVENT else frozenset(str(state).split(_JOIN))


def read_terminal(events: Sequence[object], terminal: object, error: type[ValueError]) -> list[str]:
    """Check the names of the events, and return those that ``terminal`` lists."""
    for name in events:
        if not isinstance(name, str) or name in ("", NO_EVENT) or _JOIN in name:
            raise error(
                f"An event's name must be text, with no {_JOIN!r}, and not {NO_EVENT!r}; got "
                f"{show(name)}. States are named by joining those names."
            )
    given = as_labels(terminal)
    for name in given:
        if name not in events:
            raise error(
                f"{show(name)} in terminal= is not an event.{suggestion(name, events)} The events "
                f"are {listing(events)}."
            )
    return [str(name) for name in events if name in given]
