"""What a kernel needs to know of a model: its families, and where their parameters are.

Parameters come as a matrix, with a row for each covariate period. A column is called a *slot*.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from pymc_ms.data._observations import Observation
from pymc_ms.families._base import FamilyData
from pymc_ms.families._exponential import Exponential
from pymc_ms.graph import StateGraph, States
from pymc_ms.kernels._multinomial import EMISSION
from pymc_ms.kernels._packing import NONE


class TimeEffect(NamedTuple):
    """A log hazard ratio per unit of a power of the duration, or of the panel's time."""

    slot: int
    power: int
    is_calendar: bool


class Step(NamedTuple):
    """A log hazard ratio that acts from a threshold of the duration, or of the panel's time, on."""

    slot: int
    threshold: float
    is_calendar: bool
    #: Whether it already acts on an event at the threshold itself, as for ``>=``.
    is_inclusive: bool

    @property
    def onset(self) -> float:
        """Just before or just after the threshold, so that rounding cannot decide an event there.

        A duration is a difference of two times, and has fewer exact digits than they.
        """
        margin = abs(self.threshold) * (1e-12 if self.is_calendar else 1e-10)
        return self.threshold + (-max(margin, 1e-300) if self.is_inclusive else margin)


class Hazard(NamedTuple):
    """One edge's family and slots."""

    family: FamilyData
    #: The first of the family's own parameters; the others follow it.
    slot: int
    constants: tuple[float, ...] = ()
    #: The log hazard ratio.
    hr_slot: int | None = None
    #: The log hazard ratio per unit of the time at which the state was entered.
    entry_slot: int | None = None
    #: The log hazard ratio per unit of the time of an earlier event, which is given as the states
    #: in which it has happened. An edge that has any of these also has an `entry_slot`.
    event_slots: tuple[tuple[States, int], ...] = ()
    time_effects: tuple[TimeEffect, ...] = ()
    #: The log odds of this edge in the embedded chain. A state's last edge has none.
    logit_slot: int | None = None
    steps: tuple[Step, ...] = ()
    #: The slots of the time effects that are in a Weibull's log scale. In the log hazard they are
    #: multiplied by −shape.
    scale_effects: tuple[int, ...] = ()

    @property
    def time_slots(self) -> list[TimeEffect]:
        """The slots that are multiplied by a function of any time. A step has the power 0."""
        earlier = [] if self.entry_slot is None else [self.entry_slot]
        earlier += dict(self.event_slots).values()
        return [*(TimeEffect(slot, 1, True) for slot in earlier), *self.running]

    @property
    def running(self) -> list[TimeEffect]:
        """The time effects, and then the steps with the power 0."""
        return [
            *self.time_effects,
            *(TimeEffect(step.slot, 0, step.is_calendar) for step in self.steps),
        ]

    @property
    def is_memoryless(self) -> bool:
        """Whether it does not matter when the state was entered."""
        return (
            (self.family.clock == "forward" or self.family.is_a(Exponential))
            and self.entry_slot is None
            and self.logit_slot is None
            and all(effect.is_calendar for effect in self.running)
        )

    @property
    def reads_the_calendar(self) -> bool:
        """Whether it depends on the panel's time, beyond the time spent in its state."""
        is_forward = self.family.clock == "forward" and not self.family.is_a(Exponential)
        return is_forward or any(time.is_calendar for time in self.time_slots)

    def kinks(self, clock: str, every: bool = False) -> tuple[float, ...]:
        """The sorted times on a clock at which the family has a kink, or the ratio a step."""
        own = self.family.kinks(self.constants, every) if self.family.clock == clock else ()
        steps = (step.threshold for step in self.steps if step.is_calendar == (clock == "forward"))
        return tuple(sorted({*own, *steps}))


class Emissions(Protocol):
    """The step above a kernel that computes what is seen of each hidden state."""

    def extend(self, parameters: NDArray) -> tuple[NDArray, Callable[[NDArray], NDArray]]:
        """The kernel's wider matrix; and the map from a gradient by that to one by the given."""


class Process(NamedTuple):
    """A whole model."""

    graph: StateGraph
    hazards: list[Hazard]
    #: The slot of the log odds of each misreading, by (true, seen).
    errors: Mapping[tuple[int, int], int]
    #: The slot of the log odds of each possible first state, if these are modelled.
    initial: Mapping[int, int]
    #: ``"visits"`` or a grid, at which to freeze the hazards.
    piecewise: str | NDArray | None = None
    #: By kind of emission, the slot of the first state's log density. The other states' follow.
    emission_slots: Mapping[int, int] = {}
    #: By state, the slot of the log rate of prompted visits, of which a gap has none.
    visit_slots: Mapping[int, int] = {}
    #: What adds those slots to a matrix of parameters, unless they come with it.
    emissions: "Emissions | None" = None

    def emitted(self, seen: Observation, state: int) -> list[tuple[int, ...]]:
        """The densities by which an observation multiplies a state, in the form of `factors`."""
        kinds = self.emission_slots.items()
        return [(first + state, EMISSION) for kind, first in kinds if seen.emits & kind]

    def factors(self, seen: Observation, state: int, is_start: bool) -> list[tuple[int, ...]]:
        """The probabilities by which an observation multiplies a state, for `log_probability`."""
        factors = []
        if is_start and (self.initial or len(seen.states) > 1):
            is_modelled = seen.states <= self.initial.keys()
            starts = self.initial if is_modelled else dict.fromkeys(seen.states, NONE)
            factors.append([(slot, other == state) for other, slot in starts.items()])
        if seen.reading:
            wrong = [(s, b in seen.reading) for (a, b), s in self.errors.items() if a == state]
            factors.append([(NONE, state in seen.reading), *wrong])
        return [
            tuple(int(number) for option in logit for number in option)
            for logit in factors
            if not all(chosen for _, chosen in logit)
        ]
