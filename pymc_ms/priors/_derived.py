"""Reading the keys of ``priors=`` that name a derived quantity, such as ``survival[5]``."""

import re
from typing import Any, NamedTuple

import numpy as np

from pymc_ms._messages import show, warn
from pymc_ms.design._options import state_of
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.graph import States

_KEY = re.compile(r"(median_sojourn|survival|occupancy)\[(.*)\]")
_NUMBER = r"\s*(-?\d*\.?\d+(?:e[+-]?\d+)?)\s*"
_TIMES = re.compile(f"{_NUMBER}(?:from{_NUMBER})?")


class Quantity(NamedTuple):
    """The probability of being in ``states`` at ``time`` after ``start``; or a median sojourn."""

    key: str
    prior: Any
    states: States
    #: None for a median.
    time: float | None
    #: On the panel's scale.
    start: float
    #: Whether the link is that of a survival probability, and not that of its complement.
    falls: bool = True


def is_quantity(key: object) -> bool:
    """Whether a key of ``priors=`` names a quantity."""
    return bool(_KEY.fullmatch(str(key)))


def read_quantity(key: str, prior: Any, study: Study) -> Quantity:
    """Read ``median_sojourn[state]``, ``survival[times]`` or ``occupancy[state, times]``.

    The times are ``70 from 60``, on the panel's scale; or one length from the mean origin.
    """
    (kind, inside), graph = _KEY.findall(key)[0], study.graph
    label, _, numbers = (inside, "", "1") if kind == "median_sojourn" else inside.rpartition(",")
    states = graph.states - graph.absorbing
    if kind != "survival":
        states = frozenset({state_of(label.strip(), graph, show(key))})
    end, given = found.groups() if (found := _TIMES.fullmatch(numbers)) else ("0", None)
    time = float(end) - float(given or 0)
    is_certain = states == graph.states or (kind == "median_sojourn" and states <= graph.absorbing)
    if time <= 0 or is_certain or any(part.tensor for part in study.design.parts):
        raise ModelError(
            f"{show(key)} in priors= needs a positive time, as in 'survival[5]', 'survival[70 from "
            "60]' or 'occupancy[ill, 5]'; or a state that can be left, as in "
            "'median_sojourn[ill]'. The model's parameters must be formulas or numbers."
        )
    origins = study.histories.origins
    start = float(np.average(origins, weights=study.weights) if given is None else given)
    if start < 0 and any(family.clock == "forward" for family in study.specification.families):
        raise ModelError(f"{show(key)} in priors= starts before 0, where a forward clock starts.")
    if kind == "median_sojourn":
        return Quantity(key, prior, states, None, start)
    if given is None and time >= study.origin_range[0] > study.exposure.span:
        warn(
            f"{show(key)} in priors= is a length of time, so it runs from {start:g} to "
            f"{start + time:g} on the panel's scale. If {time:g} is a time on that scale, such as "
            f"an age, write '{key[:-1]} from {start:g}]'. If not, write "
            f"'{key[:-1].removesuffix(numbers)}{start + time:g} from {start:g}]'.",
            FitWarning,
        )
    return Quantity(key, prior, states, time, start, kind != "occupancy")
