"""Reading the options that shape a likelihood: branching, misclassification, initial, piecewise."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, suggestion
from pymc_ms.data._histories import Hidden
from pymc_ms.data._labels import find
from pymc_ms.design.coefficients._kinds import BRANCH, READING, START
from pymc_ms.errors import ModelError
from pymc_ms.graph import StateGraph


class Options(NamedTuple):
    """The options of `Model`, as the user gave them."""

    fix: Mapping[str, float] | None = None
    tie: Iterable[Iterable[str]] | None = None
    branching: Any = None
    misclassification: Any = None
    initial: Any = None
    piecewise: Any = None
    tol: float | None = None
    threads: int | None = None
    missing: str | None = None
    advance: bool = False
    outcomes: Any = None
    visit_rates: Any = None
    impute: Any = None


class Logit(NamedTuple):
    """One log odds of a multinomial logit."""

    name: str
    role: str
    #: An edge, as (from, to); a misreading, as (true, seen); or a first state, twice.
    key: tuple[int, int]
    #: A formula, or a fixed log odds.
    given: str | float


def state_of(label: Hashable, graph: StateGraph, option: str) -> int:
    """The number of a state that an option names."""
    number = find(label, graph.labels) if isinstance(label, Hashable) else None
    if number is None:
        raise ModelError(
            f"{show(label)} in {option} is not a state.{suggestion(label, graph.labels)} The "
            f"states are {listing(graph.labels, 20)}."
        )
    return number


def read_logits(options: Options, graph: StateGraph, first_states: Iterable[int]) -> list[Logit]:
    """Every log odds. ``first_states`` are those whose probabilities "estimate" stands for."""
    return [
        *_branching(options.branching, graph),
        *_misclassification(options.misclassification, graph),
        *_initial(options.initial, graph, sorted(first_states)),
    ]


def hidden_of(logits: Sequence[Logit]) -> Hidden:
    """What the log odds mean for the reading of the rows."""
    errors = frozenset(logit.key for logit in logits if logit.role == READING)
    return Hidden(errors, frozenset(logit.key[0] for logit in logits if logit.role == START))


def as_mapping(given: object, option: str, example: str) -> Mapping[Any, Any]:
    """An option that is a dictionary, or None."""
    if isinstance(given, pd.Series):
        return given.to_dict()
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{option} takes a dictionary such as {example}; got {given!r}.")
    return given or {}


def _against_the_rest(given: Mapping[int, Any], where: str) -> dict[int, str | float]:
    """Keep formulas, and turn probabilities into log odds against what they leave."""
    if all(isinstance(value, str) for value in given.values()):
        return dict(given)
    values = list(given.values())
    if (
        not all(isinstance(value, Real) and float(value) > 0 for value in values)
        or sum(values) >= 1
    ):
        raise ModelError(
            f"{where} takes formulas such as '1' or 'age'; or else fixed probabilities, which are "
            f"positive and sum to less than 1. Got {listing(values)}."
        )
    return {key: math.log(value / (1 - sum(values))) for key, value in given.items()}


def _branching(given: object, graph: StateGraph) -> Iterable[Logit]:
    for label, formulas in as_mapping(given, "branching=", "{'ill': 'age'}").items():
        state, where = state_of(label, graph, "branching="), f"branching[{show(label)}]"
        if state in graph.absorbing:
            raise ModelError(f"{where}: no transition leaves that state. Remove it.")
        *others, reference = graph.successors[state]
        chosen = dict.fromkeys(others, "1" if isinstance(formulas, Mapping) else formulas)
        for to, formula in formulas.items() if isinstance(formulas, Mapping) else ():
            if state_of(to, graph, where) not in others:
                raise ModelError(
                    f"{where} takes formulas for {graph.name(others) or 'no state'}, not "
                    f"{show(to)}. The last listed transition, to {graph.name([reference])}, is "
                    "the reference."
                )
            chosen[state_of(to, graph, where)] = formula
        for to, value in _against_the_rest(chosen, where).items():
            name = graph.edge_names[graph.edges.index((state, to))]
            yield Logit(f"{name}.logit", BRANCH, (state, to), value)


def _misclassification(given: object, graph: StateGraph) -> Iterable[Logit]:
    option, example = "misclassification=", "{('mild', 'well'): '1'}, by (true, seen)"
    pairs: dict[tuple[int, int], Any] = {}
    for pair, formula in as_mapping(given, option, example).items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ModelError(
                f"{option} takes pairs of different states, as in {example}; got {pair!r}."
            )
        pairs[state_of(pair[0], graph, option), state_of(pair[1], graph, option)] = formula
    for true, seen in pairs:
        own = {b: formula for (a, b), formula in pairs.items() if a == true}
        value = _against_the_rest(own, f"{option} of {graph.name([true])}")[seen]
        yield Logit(
            f"{graph.labels[true]}~{graph.labels[seen]}.logit", READING, (true, seen), value
        )


def _initial(given: Any, graph: StateGraph, first_states: list[int]) -> Iterable[Logit]:
    if given is None:
        return
    if isinstance(given, str) and given == "estimate":
        values: dict[int, Any] = {first_states[0]: 0.0} | dict.fromkeys(first_states[1:], "1")
    else:
        if (
            np.ndim(given) == 1
            and not isinstance(given, pd.Series)
            and len(given) == len(graph.labels)
        ):
            given = dict(zip(graph.labels, given, strict=True))
        example = f"{{'well': 0.9, 'ill': 0.1}}, a list for {listing(graph.labels)}, or 'estimate'"
        named = as_mapping(given, "initial=", example)
        values = _initial_odds({state_of(s, graph, "initial="): v for s, v in named.items()}, graph)
    for state, value in values.items():
        yield Logit(f"initial~{graph.labels[state]}.logit", START, (state, state), value)


def _initial_odds(given: dict[int, Any], graph: StateGraph) -> dict[int, str | float]:
    values, others = list(given.values()), sorted(graph.states - graph.absorbing - set(given))
    if values and others and all(isinstance(value, str) for value in values):
        return {others[0]: 0.0} | given
    if (
        not all(isinstance(v, Real) and float(v) >= 0 for v in values)
        or abs(sum(values) - 1) > 1e-6
    ):
        raise ModelError(
            "initial= takes probabilities that sum to 1; or formulas for some states, against the "
            f"first state that has none. Got {listing(values)}."
        )
    return {state: math.log(value) for state, value in given.items() if value > 0}


def read_piecewise(given: Any) -> str | NDArray | None:
    """None, "visits", or a sorted grid."""
    if given is None or (isinstance(given, str) and given == "visits"):
        return given
    try:
        grid = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if np.ndim(given) != 1 or not len(grid) or not np.isfinite(grid).all():
        raise ModelError(f"piecewise= takes None, 'visits' or an array of times; got {given!r}.")
    return grid
