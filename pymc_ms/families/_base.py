"""What every family of transition times has in common."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias, Union

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import LARGEST_EXPONENT, exp
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, load, maximum, store, where_less
from pymc_ms.errors import ModelError

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

#: A formula, a fixed number, or a PyTensor variable.
ParameterValue: TypeAlias = Union[str, float, "TensorVariable"]
Clock = Literal["reset", "forward"]
#: ``(parameters, constants, log_ratio, tape, log_times, out, size, needs_cumulative)``: write at
#: ``out`` on the tape, in rows of ``size``, the cumulative hazard H and the log hazard at the
#: ``log_times`` on the tape, and then the same pair differentiated by each linked parameter.
HazardRequest: TypeAlias = tuple[NDArray, NDArray, float, NDArray, int, int, int, bool]

_SATURATED = 1e180


class Parameter(NamedTuple):
    """One parameter of a family.

    ``role`` is a key of `KINDS`, which sets its starting value and its default prior. A
    ``"scale"`` is a time, or the log of one; a ``"rate"`` or a ``"slope"`` is per unit of time; a
    ``"shape"``, its reciprocal a ``"spread"``, a ``"tail"`` or a ``"step"`` has no unit; a
    ``"spline"`` is a log rate. Of a ``"custom"`` parameter nothing is known.
    """

    name: str
    role: str
    #: Whether it has a log link.
    positive: bool = True
    #: A vector has these in place of a formula's terms, and a slot for each.
    labels: tuple[str, ...] = ()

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


@dataclass(frozen=True, eq=False, repr=False)
class FamilyData:
    """What the package reads of a `Family`."""

    cls: type["Family"]
    parameters: tuple[Parameter, ...]
    #: By parameter: its formula, number or tensor.
    values: Mapping[str, Any]
    ph: str | None
    clock: Clock
    #: The arguments that are neither parameters nor common to all families.
    settings: Mapping[str, Any]
    #: Whether the hazard is smooth down to time 0, so that integrals need no grading there.
    is_smooth: bool
    #: Whether the log hazard is the polynomial in time that has the parameters as coefficients.
    is_polynomial: bool
    #: Whether the hazard is constant between its kinks.
    is_stepwise: bool
    #: As `Family._constants` and `Family._kinks`.
    constants: Callable[[float, float], tuple[float, ...]]
    kinks: Callable[[tuple[float, ...], bool], tuple[float, ...]]
    #: The `CustomCode` of a `Custom` family.
    custom: Any = None
    event: EventEdge | None = None

    @property
    def n_slots(self) -> int:
        """The columns that its parameters take in the kernels' matrix."""
        return sum(len(parameter.labels) or 1 for parameter in self.parameters)

    def is_a(self, kind: type["Family"]) -> bool:
        """Whether it is of this public class."""
        return issubclass(self.cls, kind)

    def __repr__(self) -> str:
        given = {k: v for k, v in self.values.items() if not (isinstance(v, str) and v == "1")}
        given = {**self.settings, **given}
        if self.ph is not None:
            given["ph"] = self.ph
        if self.clock != "reset":
            given["clock"] = self.clock
        return f"{self.cls.__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())})"


class Family:
    """The distribution of one transition's time, with its covariates.

    It is the base of `Weibull` and the other families. A subclass states its parameters and its
    traits, which `FamilyData` describes. For a distribution of your own, use `Custom`.
    """

    _parameters: tuple[Parameter, ...]
    _smooth: ClassVar[bool] = False
    _polynomial: ClassVar[bool] = False
    _stepwise: ClassVar[bool] = False
    #: The compiled function that answers a `HazardRequest`.
    _tabulate: ClassVar[Any]

    def __init__(self, values: Mapping[str, ParameterValue], ph: str | None, clock: Clock) -> None:
        name = type(self).__name__
        if ph is not None and not isinstance(ph, str):
            raise ModelError(f"{name}: ph= takes a formula such as 'age + sex', not {ph!r}.")
        if clock not in ("reset", "forward"):
            raise ModelError(f"{name}: clock= is 'reset' or 'forward', not {clock!r}.")
        checked = {
            p.name: _checked(name, p, values[p.name]) for p in self._parameters if not p.labels
        }
        self._data = FamilyData(
            type(self),
            self._parameters,
            checked,
            ph,
            clock,
            self._settings(),
            self._smooth,
            self._polynomial,
            self._stepwise,
            self._constants,
            self._kinks,
        )

    def _settings(self) -> dict[str, Any]:
        """The arguments that are neither parameters nor common to all families."""
        return {}

    def _constants(self, low: float, high: float) -> tuple[float, ...]:
        """What the compiled code needs besides parameters, given the clock's range in the data."""
        return ()

    def _kinks(self, constants: tuple[float, ...], every: bool = False) -> tuple[float, ...]:
        """Where the hazard or its slope jumps; with ``every``, any derivative."""
        return ()

    def __repr__(self) -> str:
        return repr(self._data)


def family_data(family: Family) -> FamilyData:
    """The record behind a user's family."""
    return family._data  # noqa: SLF001


def changed(family: Family, **fields: Any) -> Family:
    """A copy of a family, with some fields of its record replaced."""
    other = copy.copy(family)
    other._data = replace(family_data(family), **fields)  # noqa: SLF001
    return other


def tabulator_of(kind: type[Family]) -> Any:
    """A built-in family's compiled function."""
    return kind._tabulate  # noqa: SLF001


def is_tensor(value: object) -> bool:
    """Whether a parameter is given as a PyTensor variable."""
    return hasattr(value, "owner") and hasattr(value, "ndim")


def _checked(family: str, parameter: Parameter, value: object) -> ParameterValue:
    if isinstance(value, str) or is_tensor(value):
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
    def tabulate(request: HazardRequest) -> None:
        parameters, _, log_ratio, tape, log_times, out, size, _ = request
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
