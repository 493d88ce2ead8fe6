"""Reading the keys of ``priors=`` that name a derived quantity, such as ``survival[5]``."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import show, warn
from pymc_ms.design._options import state_of
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.graph import States
from pymc_ms.likelihood._invented import Forecast

_KEY = re.compile(r"(median_sojourn|survival|occupancy)\[(.*)\]")
_NUMBER = r"\s*(-?\d*\.?\d+(?:e[+-]?\d+)?)\s*"
_TIMES = re.compile(f"{_NUMBER}(?:from{_NUMBER})?")


class Curve(NamedTuple):
    """A mean probability at some lengths of time: the sum of each forecast's, times its weights."""

    lengths: NDArray
    forecasts: list[Forecast]
    #: For each forecast, by length and history.
    weights: list[NDArray]

    def at(self, coefficients: NDArray) -> NDArray:
        """By length."""
        pairs = zip(self.forecasts, self.weights, strict=True)
        return np.sum([w @ np.exp(f.log_probabilities(coefficients)) for f, w in pairs], axis=0)


class Quantity(NamedTuple):
    """The probability of being in ``states`` at ``time`` after ``start``; or a median sojourn."""

    key: str
    prior: Any
    states: States
    #: None for a median.
    time: float | None
    #: On the panel's scale. None is each subject's own origin.
    start: float | None
    #: Whether the link is that of a survival probability, and not that of its complement.
    falls: bool = True
    #: How it is computed. This and the rest are set when the model is prepared.
    curve: Curve | None = None
    #: Of the stated prior, on the link scale.
    centre: float = 0.0
    spread: float = 1.0
    #: The coefficients of the polynomial that gives it its stated marginal.
    tilt: tuple[float, ...] = ()
    #: The range of the draws that it was fitted to, beyond which it is level.
    fitted_range: tuple[float, float] = -np.inf, np.inf


def is_quantity(key: object) -> bool:
    """Whether a key of ``priors=`` names a quantity."""
    return bool(_KEY.fullmatch(str(key)))


def read_quantity(key: str, prior: Any, study: Study) -> Quantity:
    """Read ``median_sojourn[state]``, ``survival[times]`` or ``occupancy[state, times]``.

    The times are ``70 from 60``, on the panel's scale; or one length from each subject's origin.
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
    start = None if given is None else float(given)
    if (start or 0) < 0 and any(f.clock == "forward" for f in study.specification.families):
        raise ModelError(f"{show(key)} in priors= starts before 0, where a forward clock starts.")
    if kind == "median_sojourn":
        return Quantity(key, prior, states, None, None)
    quantity = Quantity(key, prior, states, time, start, kind != "occupancy")
    if given is None and time >= study.origin_range[0] > study.exposure.span:
        usual = float(np.average(study.histories.origins, weights=study.weights))
        warn(
            f"{show(key)} in priors= is a length of time, so it runs {period(quantity, study)} on "
            f"the panel's scale. If {time:g} is a time on that scale, such as an age, write "
            f"'{key[:-1]} from {usual:g}]'. If not, write "
            f"'{key[:-1].removesuffix(numbers)}{usual + time:g} from {usual:g}]'.",
            FitWarning,
        )
    _warn_of_period(quantity, study)
    return quantity


def _warn_of_period(quantity: Quantity, study: Study) -> None:
    """Two ways in which a prior on an age scale is seldom what was meant."""
    assert quantity.time is not None
    panel, (earliest, latest), key = study.panel, study.origin_range, show(quantity.key)
    first_seen = panel.times[panel.bounds[:-1]].min()
    exits = [study.design.hazards[edge] for edge in study.graph.exits[study.usual_first_state]]
    if quantity.start is None and latest + quantity.time <= first_seen:
        warn(
            f"{key} in priors= runs {period(quantity, study)}, before anyone is seen. For a later "
            f"start, write both ends, as in '{first_seen + quantity.time:.0f} from "
            f"{first_seen:.0f}'.",
            FitWarning,
        )
    is_later = quantity.start is not None and quantity.start > latest and panel.origins is not None
    if is_later and not all(hazard.is_memoryless for hazard in exits):
        warn(
            f"{key} in priors= is for a subject who enters the first state at {quantity.start:g}, "
            f"so a reset clock starts again there, and not at the origin of {earliest:g}. For one "
            "who has been in that state since the origin, give its transitions clock='forward'.",
            FitWarning,
        )


def period(quantity: Quantity, study: Study) -> str:
    """Its start and its end, in words."""
    starts = study.origin_range if quantity.start is None else (quantity.start,) * 2

    def after(length: float) -> str:
        return "–".join(dict.fromkeys(f"{start + length:g}" for start in starts))

    own = "each subject's origin, " * (starts[0] < starts[1])
    if quantity.time is None:
        return f"entered at {own}{after(0)}"
    return f"from {own}{after(0)}{',' * bool(own)} to {after(quantity.time)}"
