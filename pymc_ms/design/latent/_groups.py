"""Random effects: their groups, the names of their spreads, and the root of their covariance.

The effects of one level are L·z, for independent standard normal z. Row j of the lower triangle L
has the length of effect j's standard deviation. Its direction is set by the correlation with the
first effect, and then by the partial correlation with each later one, given those before it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._parameters import ParameterDesign
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import CORRELATION, EFFECT, SD
from pymc_ms.design.formulas._parsing import INTERCEPT, Random
from pymc_ms.errors import ModelError

#: The name of a free coefficient, or a fixed value.
Given = str | float


class Group(NamedTuple):
    """The random effects of one term, one for each level of a column."""

    block: Block
    column: str
    levels: pd.Index
    #: Where they are added, times the term's value.
    slots: list[int]
    sd: Given
    #: The earlier groups that they are correlated with, and by how much.
    partners: tuple[tuple[int, Given], ...]
    #: The formula that has the term, its use, and the term's place in it.
    term: tuple[str, str, int]

    def values(self, covariates: Covariates) -> NDArray:
        """The term's, by period."""
        formula, use, place = self.term
        return covariates.matrix(formula, self.block.name, use).values[:, place]


def _no_slots(_: Covariates) -> list[NDArray]:
    return []


def _spread(part: ParameterDesign, random: Random, role: str, term: str) -> ParameterDesign:
    name = f"{part.name}|{random.column}.{role}"
    return ParameterDesign(name, part.edge, role, part.slot, [term], _no_slots, groups=[random])


def _correlations(part: ParameterDesign, random: Random, place: int) -> list[ParameterDesign]:
    terms = random.terms
    pairs = (
        f"{terms[other]}, {terms[place]}" + f" | {', '.join(terms[:other])}" * bool(other)
        for other in range(place * random.is_correlated)
    )
    return [_spread(part, random, CORRELATION, pair) for pair in pairs]


def _terms(parts: Sequence[ParameterDesign]) -> Iterator[tuple[ParameterDesign, Random, int]]:
    return ((p, own, i) for p in parts for own in p.groups for i in range(len(own.terms)))


def spreads_of(parts: Sequence[ParameterDesign]) -> list[ParameterDesign]:
    """A part with one coefficient for each standard deviation, and then for each correlation."""
    sds = [_spread(part, own, SD, own.terms[place]) for part, own, place in _terms(parts)]
    return sds + [spread for term in _terms(parts) for spread in _correlations(*term)]


def make_groups(
    parts: Sequence[ParameterDesign],
    constraints: Mapping[str, Given],
    covariates: Covariates,
    first: int,
) -> list[Group]:
    """Their coefficients begin at ``first``. Effects whose sds are tied are the same effects."""
    groups: list[Group] = []
    numbers: dict[Given, int] = {}
    for part, random, place in _terms(parts):
        names = [_spread(part, random, SD, term).names[0] for term in random.terms[: place + 1]]
        keys = [constraints[n] if isinstance(constraints[n], str) else n for n in names]
        given = [constraints[own.names[0]] for own in _correlations(part, random, place)]
        partners = tuple(zip([numbers[key] for key in keys[: len(given)]], given, strict=True))
        name, term = f"{part.name}|{random.column}", random.terms[place]
        if keys[-1] not in numbers:
            levels, numbers[keys[-1]] = _levels(covariates, random.column, part.name), len(groups)
            name += f".{term}" * (term != INTERCEPT)
            indices, first = first + np.arange(len(levels)), first + len(levels)
            block = Block(name, part.edge, EFFECT, part.slot, list(map(str, levels)), indices)
            spreads = constraints[names[-1]], partners, (random.formula, part.use, place)
            groups.append(Group(block, random.column, levels, [], *spreads))
        group = groups[numbers[keys[-1]]]
        if group.partners != partners or not str(keys[-1]).endswith(f"[{term}]"):
            raise ModelError(
                f"{show(names[-1])} is tied to {show(keys[-1])}, which makes them one random "
                "effect. That needs the same term in both, and their correlations tied too."
            )
        group.slots.append(part.slot)
    return groups


def _levels(covariates: Covariates, column: str, where: str) -> pd.Index:
    values = covariates.column(column, where).dropna()
    levels = pd.Index(np.asarray(pd.factorize(values, sort=values.dtype.kind != "O")[1]))
    if len(set(map(str, levels))) < len(levels) or len(levels) < 2:
        raise ModelError(
            f"{where}: random effects need two or more groups, each spelt one way, but "
            f"{show(column)} has {listing(levels)}."
        )
    return levels


def root_rows(groups: Sequence[Group], value_of: Callable[[Given], Any]) -> list[dict[int, Any]]:
    """The entries of L that are not 0, by row and column. They may be arrays or tensors."""
    rows = []
    for index, group in enumerate(groups):
        row, rest = {}, value_of(group.sd)
        for partner, given in group.partners:
            correlation = value_of(given)
            row[partner], rest = rest * correlation, rest * (1 - correlation**2) ** 0.5
        rows.append(row | {index: rest})
    return rows
