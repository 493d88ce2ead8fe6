"""Matching the labels in the data to the states of a graph."""

import unicodedata
from collections.abc import Hashable, Iterable

from pymc_ms._messages import listing, show, suggestion
from pymc_ms.errors import DataError
from pymc_ms.graph import StateGraph


def as_labels(given: object) -> tuple[Hashable, ...]:
    """Several labels from a list of them, from one, or from None."""
    if given is None:
        return ()
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def plain(label: Hashable) -> Hashable:
    """A form in which 1, 1.0 and "1" are equal, and so are "Dead " and "dead"."""
    text = unicodedata.normalize("NFKC", str(label)).strip().casefold()
    try:
        return float(text)
    except ValueError:
        return text


def find(label: Hashable, choices: Iterable[Hashable]) -> int | None:
    """The position of the one choice that equals the label, or else that is spelt like it."""
    choices = list(choices)
    if label in choices:
        return choices.index(label)
    alike = [i for i, choice in enumerate(choices) if plain(choice) == plain(label)]
    return alike[0] if len(alike) == 1 else None


def state_number(label: Hashable, graph: StateGraph, where: str, remedy: str = "") -> int:
    """The number of the state that a label stands for."""
    number = find(label, graph.labels)
    if number is None:
        raise DataError(
            f"The state {show(label)} {where} is not in the graph, whose states are "
            f"{listing(graph.labels, 20)}.{suggestion(label, graph.labels)} "
            f"Correct the label, or add its transitions{remedy}."
        )
    return number
