"""Looking coefficients up by name: wildcards, ``fix=``, ``tie=`` and given values."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, suggestion
from pymc_ms.errors import ModelError


def matching(key: object, names: Sequence[str], option: str) -> list[str]:
    """The names that a key stands for; ``*`` is the only wildcard. There must be some."""
    if key in names:
        return [str(key)]
    pattern = re.compile(".*".join(map(re.escape, str(key).split("*"))), re.DOTALL)
    found = [name for name in names if pattern.fullmatch(name)]
    if not found:
        raise ModelError(
            f"{show(key)} in {option} matches no coefficient.{suggestion(key, names)} "
            f"The coefficients are {listing(names, 12)}."
        )
    return found


def specificity(key: str, name: str) -> float:
    """Of a key that matches a name: the number of its literal characters."""
    return math.inf if key == name else len(key.replace("*", ""))


def assign(
    given: object, names: Sequence[str], option: str, matches: Mapping[str, list[str]] | None = None
) -> dict[str, Any]:
    """Give each name the value of its most specific key: the one with most literal characters.

    ``matches`` has the names of each key, where those are not all that it would match.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(f"{option} maps coefficient names to values; got {given!r}.")
    keys: dict[str, list[tuple[float, str]]] = {}
    for key in given.keys():  # noqa: SIM118 (a Series iterates over its values)
        for name in matching(key, names, option) if matches is None else matches[key]:
            keys.setdefault(name, []).append((specificity(key, name), key))
    for name, ranked in keys.items():
        ranked.sort(reverse=True)
        (rank, key), rivals = ranked[0], ranked[1:]
        if any(other == rank and given[rival] is not given[key] for other, rival in rivals):
            raise ModelError(
                f"{show(key)} and {show(rivals[0][1])} in {option} match {show(name)} equally "
                "well. Add a key with that full name."
            )
    return {name: given[ranked[0][1]] for name, ranked in keys.items()}


def _number(value: object, name: str, option: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{show(name)} in {option} must be a finite number, not {show(value)}.")
    return float(value)


def constrain(
    names: Sequence[str], fix: object, tie: Iterable[Iterable[str]] | None, implied: Iterable[Any]
) -> dict[str, str | float]:
    """Map each coefficient to the free one that it equals, or to its fixed value.

    ``implied`` are ties that come with the transitions; a user's tie that overlaps one joins it.
    """
    leader = {name: name for name in names}
    for group in [*implied, *_tie_groups(tie, names)]:
        joined = {leader[name] for name in group}
        leader = {name: group[0] if lead in joined else lead for name, lead in leader.items()}
    values: dict[str, float] = {}
    for name, value in assign(fix, names, "fix=").items():
        number = _number(value, name, "fix=")
        if values.setdefault(leader[name], number) != number:
            raise ModelError(
                f"{show(name)} is tied to {show(leader[name])}, but fix= gives that tie two "
                "values. Fix just one of its names."
            )
    return {name: values.get(lead, lead) for name, lead in leader.items()}


def _tie_groups(tie: Iterable[Iterable[str]] | None, names: Sequence[str]) -> list[list[str]]:
    groups: list[list[str]] = []
    for keys in tie or ():
        if isinstance(keys, str) or not isinstance(keys, Iterable):
            raise ModelError("tie= takes a list of lists of names, such as [['a', 'b']].")
        group = list(dict.fromkeys(name for key in keys for name in matching(key, names, "tie=")))
        if len(group) < 2:
            raise ModelError(f"A tie needs two or more coefficients; got {listing(group)}.")
        groups.append(group)
    return groups


def read_values(
    given: object, names: Sequence[str], option: str, required: int, default: float = 0.0
) -> NDArray:
    """Values in the order of ``names``. A mapping must have the first ``required`` of them."""
    if isinstance(given, Mapping | pd.Series):
        known = set(names)
        for key in given.keys():  # noqa: SIM118
            if key not in known:
                raise ModelError(
                    f"{show(key)} in {option} is not a free coefficient.{suggestion(key, names)} "
                    "See model.coefficients."
                )
        absent = [name for name in names[:required] if name not in given]
        if absent:
            raise ModelError(f"{option} lacks {listing(absent)}. Give every coefficient a value.")
        values = np.full(len(names), default)
        for index, name in enumerate(names):
            if name in given:
                values[index] = _number(given[name], name, option)
        return values
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape != (len(names),):
        raise ModelError(
            f"{option} must be a mapping by name, or {count(len(names), 'number')} in the order "
            f"of model.coefficients; got {type(given).__name__} of shape {np.shape(values)}."
        )
    for at in map(int, np.flatnonzero(~np.isfinite(values))):
        _number(values[at], names[at], option)
    return values
