"""Reading the keys of ``priors=`` that name a derived quantity, such as ``survival[5]``."""

import re
from typing import Any, NamedTuple

from pymc_ms._messages import show
from pymc_ms.design._design import Design
from pymc_ms.design._options import state_of
from pymc_ms.errors import ModelError
from pymc_ms.graph import States

_KEY = re.compile(r"(median_sojourn|survival|occupancy)\[(.*)\]")


class Quantity(NamedTuple):
    """The probability of being in ``states`` after ``time``; or with no time, a median sojourn."""

    key: str
    prior: Any
    states: States
    time: float | None
    #: Whether the link is that of a survival probability, and not that of its complement.
    falls: bool = True


def is_quantity(key: object) -> bool:
    """Whether a key of ``priors=`` names a quantity."""
    return bool(_KEY.fullmatch(str(key)))


def read_quantity(key: str, prior: Any, design: Design) -> Quantity:
    """Read ``median_sojourn[state]``, ``survival[time]`` or ``occupancy[state, time]``."""
    (kind, inside), graph = _KEY.findall(key)[0], design.process.graph
    label, _, number = (inside, "", "1") if kind == "median_sojourn" else inside.rpartition(",")
    states = graph.states - graph.absorbing
    if kind != "survival":
        states = frozenset({state_of(label.strip(), graph, show(key))})
    time = float(number) if re.fullmatch(r"\s*\d*\.?\d+(e[+-]?\d+)?\s*", number) else 0.0
    is_certain = states == graph.states or (kind == "median_sojourn" and states <= graph.absorbing)
    if not time or is_certain or any(part.tensor for part in design.parts):
        raise ModelError(
            f"{show(key)} in priors= needs a positive time, as in 'survival[5]' or "
            "'occupancy[ill, 5]'; or a state that can be left, as in 'median_sojourn[ill]'. The "
            "model's parameters must be formulas or numbers."
        )
    return Quantity(
        key, prior, states, None if kind == "median_sojourn" else time, kind != "occupancy"
    )
