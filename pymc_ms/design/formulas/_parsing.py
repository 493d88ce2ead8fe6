"""Reading formulas."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from numpy.typing import NDArray

from pymc_ms._messages import listing, suggestion
from pymc_ms.errors import ModelError

INTERCEPT = "Intercept"
_LONGEST, MOST_COLUMNS = 10_000, 2_000
_RESERVED = ("t", "duration", "entry_time", "np", "contr")
_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[(){}\[\]|]")


class Random(NamedTuple):
    """The random effects of one ``(formula | column)``. With ``||`` they are not correlated."""

    column: str
    formula: str
    is_correlated: bool
    #: Of the formula, once it is coded.
    terms: tuple[str, ...] = ()


@lru_cache(maxsize=1024)
def mentioned(formula: str) -> frozenset[str]:
    """The names in a formula that may be columns."""
    quoted = {a or c for a, _, c in re.findall(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)", formula)}
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", " ", formula)
    words = set(re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*[(]|\s*=[^=])", bare))
    methods = set(re.findall(r"(?<![\w.])([^\W\d]\w*)\.", bare))
    return frozenset(quoted | words | methods)


@lru_cache(maxsize=1024)
def names_read(formula: str, absent: frozenset[str]) -> frozenset[str]:
    """The names in a formula, but for those that only multiply events which have not happened."""
    if absent.isdisjoint(mentioned(formula)):
        return mentioned(formula)
    rest, groups = split_groups(formula, "effects=")
    try:
        terms = [term.factors for term in parse(rest, "effects=")]
    except (FormulaicError, SyntaxError):  # coding the formula will say what is wrong
        return mentioned(formula)
    live = [f.expr for own in terms if absent.isdisjoint(f.expr for f in own) for f in own]
    live += [name for own in groups for name in (own.column, own.formula)]
    return mentioned(formula) & {*live, *mentioned(" + ".join(live))}


def columns_named(formula: str, columns: Iterable[Hashable]) -> dict[str, Hashable]:
    """The column behind each name. One that differs only in letter case serves if it is alone."""
    columns, found = list(columns), {}
    for name in sorted(mentioned(formula)):
        alike = (
            [name]
            if name in columns
            else [c for c in columns if str(c).casefold() == name.casefold()]
        )
        if len(alike) == 1 and (name in columns or name not in _RESERVED):
            found[name] = alike[0]
    return found


def check_size(formula: str, where: str) -> None:
    """Refuse a formula that would expand without bound, before it is parsed."""
    bare = re.sub(r"`[^`]*`|\{[^}]*\}|\w\([^()]*\)", "x", formula[:_LONGEST])
    names = len(re.findall(r"[\w.]+", bare)) + 1
    terms = max(
        2 ** len(re.findall(r"(?<!\*)\*(?!\*)", own)) for own in re.split(r"\+(?![^(]*\))", bare)
    )
    for power in re.findall(r"(?:\*\*|\^)\s*(\d+)", bare):
        terms *= names ** min(int(power[:3]), 30) // 6 + 1
    if (
        len(formula) > _LONGEST
        or terms > MOST_COLUMNS
        or math.prod(g.count("+") + 1 for g in re.findall(r"[:*]\s*\(([^()]*)", bare)[:40]) > 10**6
    ):
        raise ModelError(
            f"{where}: a formula may have {_LONGEST:,} characters and expand to {MOST_COLUMNS:,} "
            "columns. Write out the interactions that matter."
        )


def _barred(formula: str) -> Iterator[tuple[int, int]]:
    """The spans of the brackets that hold a bar, outside Python code."""
    opened: list[list[int]] = []
    for token in _TOKEN.finditer(formula):
        at = token.start()
        if token[0] in ("(", "{", "["):
            is_code = token[0] != "(" or re.match(r"[\w`)\]]", formula[at - 1 : at])
            opened.append([at, bool(is_code or (opened and opened[-1][1])), False])
        elif opened and token[0] == "|":
            opened[-1][2] = not opened[-1][1]
        elif opened and token[0] in (")", "}", "]") and (own := opened.pop())[2]:
            yield own[0], at + 1


def split_groups(formula: str, where: str) -> tuple[str, list[Random]]:
    """A formula without its random effects, and those."""
    check_size(formula, where)
    spans, rest = sorted(_barred(formula)), formula
    groups: list[Random] = []
    for start, end in reversed(spans):
        found = re.fullmatch(r"\(([^|]+)(\|\|?)\s*(?:`([^`]+)`|(\w+))\s*\)", formula[start:end])
        if found:
            groups.insert(0, Random(found[3] or found[4], found[1].strip(), found[2] == "|"))
        rest = f"{rest[:start]}\0{rest[end:]}"
    if len(groups) < len(spans) or re.search(r"[:*/-]\s*\0|\0\s*[:*/]", rest):
        raise ModelError(
            f"{where}: random effects are by one column, and are added as in 'age + (1 | centre)' "
            f"or 'arm + (1 + arm | centre)'; got {formula!r}."
        )
    rest = re.sub(r"\+\s*\0|\0\s*\+?", "", rest).strip()
    return (rest or "1", list(dict.fromkeys(groups))) if groups else (formula, [])


def parse(formula: str, where: str) -> SimpleFormula:
    """The right-hand side of a formula."""
    parsed = Formula(formula)
    if not isinstance(parsed, SimpleFormula):
        raise ModelError(
            f"{where}: give only the right-hand side of a formula, such as 'age + sex', not "
            f"{formula!r}."
        )
    return parsed


def no_column(formula: str, where: str, name: str, columns: Sequence[object]) -> str:
    """The message for a name that the data lack."""
    return (
        f"{where}: the formula {formula!r} uses {name!r}, which is not a column."
        f"{suggestion(name, columns)} The columns are {listing(columns, 20)}. Put a name with "
        "spaces between backticks."
    )


def explain(formula: str, where: str, error: Exception, columns: Sequence[object]) -> str:
    """The message for a formula that cannot be evaluated."""
    if unknown := re.search(r"NameError: (?:name ['`]|`)([^'`]+)", str(error)):
        return no_column(formula, where, unknown[1], columns)
    reason = str(error).splitlines()[0] if str(error) else type(error).__name__
    return f"{where}: cannot read the formula {formula!r}. {reason}"


def check_rank(values: NDArray, terms: list[str], where: str) -> None:
    """Raise `ModelError` if some columns are constant or combine to give another."""
    if len(values) <= len(terms):  # too few rows to tell; a fit reports what they cannot inform
        return
    if INTERCEPT in terms:
        others = [i for i, term in enumerate(terms) if term != INTERCEPT]
        terms, values = [terms[i] for i in others], values[:, others]
        flat = np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0, initial=0)
        values = values - values.mean(axis=0)
    else:
        flat = ~values.any(axis=0)
    if flat.any():
        raise ModelError(
            f"{where}: {listing(pd.Index(terms)[flat])} is constant, so its effect cannot be "
            "estimated. Remove it from the formula."
        )
    if len(terms) > 1:
        _, sizes, directions = np.linalg.svd(values / np.linalg.norm(values, axis=0), False)
        involved = (np.abs(directions[sizes < 1e-9]) > 1e-6).any(axis=0)
        if involved.any():
            raise ModelError(
                f"{where}: {listing(pd.Index(terms)[involved], 12)} are collinear, so their "
                "effects cannot be told apart. Remove one from the formula."
            )
