"""What every family of transition times has in common."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import LARGEST_EXPONENT, exp
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, load, maximum, store, where_less
from pymc_ms.errors import ModelError

Specification = str | float
Clock = Literal["reset", "forward"]

_SATURATED = 1e180


class Parameter(NamedTuple):
    """One parameter of a family.

    ``role`` says how it follows the unit of time, which sets its starting value and its default
    prior: a ``"scale"`` is a time, a ``"rate"`` or a ``"slope"`` is per unit of time, and a
    ``"shape"`` or a ``"tail"`` has no unit. Only a slope can be negative, and it alone has no
    log link.
    """

    name: str
    role: Literal["scale", "rate", "slope", "shape", "tail"]

    @property
    def positive(self) -> bool:
        return self.role != "slope"

    @property
    def linked_name(self) -> str:
        return f"log_{self.name}" if self.positive else self.name


class EventEdge(NamedTuple):
    """What `Events` notes on each of its transitions."""

    name: str
    events: tuple[str, ...]
    #: The events that came before this transition.
    happened: frozenset[str]
    #: For each event that is not terminal, the states in which it has happened.
    after: Mapping[str, frozenset[str]]


class Family:
    """The distribution of one transition's time, with its covariates."""

    _parameters: ClassVar[tuple[Parameter, ...]]
    #: Whether the hazard is smooth down to time 0, so that integrals need no grading there.
    _smooth: ClassVar[bool] = False
    #: The compiled function that `tabulator` makes.
    _tabulate: ClassVar[Any]
    _event: EventEdge | None = None

    def __init__(self, values: Mapping[str, Specification], ph: str | None, clock: Clock) -> None:
        name = type(self).__name__
        if ph is not None and not isinstance(ph, str):
            raise ModelError(f"{name}: ph= takes a formula such as 'age + sex', not {ph!r}.")
        if clock not in ("reset", "forward"):
            raise ModelError(f"{name}: clock= is 'reset' or 'forward', not {clock!r}.")
        self._values = {p.name: _checked(name, p, values[p.name]) for p in self._parameters}
        self._ph = ph
        self._clock = clock

    def __repr__(self) -> str:
        given: dict[str, object] = {k: v for k, v in self._values.items() if v != "1"}
        if self._ph is not None:
            given["ph"] = self._ph
        if self._clock != "reset":
            given["clock"] = self._clock
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())})"


def _checked(family: str, parameter: Parameter, value: object) -> Specification:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ModelError(
            f"{family}: {parameter.name}= takes a formula such as 'age + sex', or a number "
            f"to hold it fixed, not {value!r}."
        )
    number = float(value)
    if not math.isfinite(number) or (parameter.positive and number <= 0):
        kind = "positive" if parameter.positive else "finite"
        raise ModelError(
            f"{family}: {parameter.name}={value} must be a {kind} number. A fixed value is on "
            "the natural scale, not the log scale."
        )
    return number


def tabulator(prepare: Callable[..., Any], terms: Callable[..., Any]) -> Any:
    """Make the loop that writes a family's hazards at many times.

    ``prepare(parameters, log_ratio)`` turns the linked parameters and the log hazard ratio into
    whatever ``terms`` needs, once. ``terms(log_time, prepared)`` returns, as lanes, the cumulative
    hazard H and the log hazard, and then the same pair differentiated by each linked parameter.

    A family takes the ratio in logs where it can: with a covariate such as the calendar year,
    the baseline and the ratio can each be out of range while their product is not.
    """

    @compiled
    def tabulate(
        parameters: NDArray, log_ratio: float, tape: NDArray, log_times: int, out: int, size: int
    ) -> None:
        prepared = prepare(parameters, log_ratio)
        for i in range(0, size, WIDTH):
            values = terms(load(tape, log_times + i), prepared)
            for row in range(len(values)):
                store(tape, out + row * size + i, values[row])

    return tabulate


@inlined
def hazard_ratio(log_ratio: Lanes) -> Lanes:
    """The ratio, or NaN, which makes the likelihood 0, where it is out of range."""
    return where_less(maximum(log_ratio, -log_ratio), LARGEST_EXPONENT, exp(log_ratio), math.nan)


@inlined
def unless_saturated(ratio: Lanes, cumulative: Lanes) -> Lanes:
    """The ratio, except that it may not bring a saturated cumulative hazard back into range."""
    return where_less(cumulative, _SATURATED, ratio, maximum(ratio, 1.0))
