"""The design of a ``ph=`` formula, which may use times and events that are not columns."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family
from pymc_ms.model._formulas import Covariates, mentioned

ENTRY_TIME = "entry_time"
_RESERVED = {"duration", "t"}


class Ratio(NamedTuple):
    """The terms of a log hazard ratio, with a row of values for each covariate period."""

    terms: list[str]
    values: NDArray
    #: What the values gain per unit of a time: an event's, or under None that of entry.
    per_time: dict[str | None, NDArray]


def times_used(family: Family) -> dict[str, str | None]:
    """The names of the times that the family's hazard depends on, and the events behind them."""
    happened = sorted(family._event.happened) if family._event else []
    times = {ENTRY_TIME: None, **{f"{event}_time": event for event in happened}}
    return {name: event for name, event in times.items() if name in mentioned(family._ph or "")}


def ratio_matrix(covariates: Covariates, family: Family, where: str) -> Ratio:
    """Code the formula against an intercept, which is then left out."""
    formula, times = family._ph or "", times_used(family)
    given = dict.fromkeys(times, 0.0) | _event_values(family, where)
    _check_names(formula, set(given), covariates, where)
    if not given:
        terms, values = covariates.matrix(formula + " + 1", where)
        return Ratio(terms[1:], values[:, 1:], {})

    def at(changes: dict[str, float]) -> NDArray:
        return covariates.evaluate(formula + " + 1", where, given | changes).values[:, 1:]

    terms, values = covariates.evaluate(formula + " + 1", where, given).terms[1:], at({})
    slopes = {name: at({name: 1.0}) - values for name in times}
    for scale in (-97.0, 1e3) if times else ():
        point = {name: scale * (1 + index) for index, name in enumerate(times)}
        if not np.allclose(at(point), values + sum(point[n] * slopes[n] for n in times), rtol=1e-7):
            raise ModelError(f"{where}: {listing(times)} must enter linearly in {formula!r}.")
    # The effect of an event that has not happened is no term of this transition.
    acts = np.any([values, *slopes.values()], axis=(0, 1))
    acts |= np.array([mentioned(term).isdisjoint(given) for term in terms], bool)
    per_time = {times[name]: slope[:, acts] for name, slope in slopes.items()}
    return Ratio(
        [t for t, kept in zip(terms, acts, strict=True) if kept], values[:, acts], per_time
    )


def _event_values(family: Family, where: str) -> dict[str, float]:
    """The events that the formula names, and their times at 0."""
    edge, names = family._event, mentioned(family._ph or "")
    if edge is None:
        return {}
    values: dict[str, float] = {}
    for event in edge.events:
        used = {event: float(event in edge.happened), f"{event}_time": 0.0}
        if names & set(used) and (event == edge.name or event not in edge.after):
            raise ModelError(
                f"{where}: {show(event)} cannot happen before {show(edge.name)}, so it can have no "
                "effect on that. Remove it from effects=."
            )
        values |= {name: value for name, value in used.items() if name in names}
    return values


def _check_names(formula: str, given: set[str], covariates: Covariates, where: str) -> None:
    if reserved := mentioned(formula) & _RESERVED - given:
        raise ModelError(
            f"{where}: effects that vary with {listing(sorted(reserved))} are not supported. The "
            "name is reserved in ph=; rename a column that has it."
        )
    if clashes := given.intersection(covariates.available):
        raise ModelError(
            f"{where}: {listing(sorted(clashes))} is reserved here, for an event or a time. Rename "
            "that column."
        )
    for inside in re.findall(r"\b(?!I\(|Q\()\w+\(([^)]*)", formula):
        if wrapped := given & mentioned(inside):
            raise ModelError(
                f"{where}: {listing(sorted(wrapped))} must enter linearly, not in a function."
            )
