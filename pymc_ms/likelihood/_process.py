"""What a kernel needs to know of a model: its families, and where their parameters are.

Parameters come as a matrix, with a row for each covariate period. A column is called a *slot*.
"""

from collections.abc import Mapping
from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms.data._observations import Observation
from pymc_ms.families._base import Family
from pymc_ms.families._exponential import Exponential
from pymc_ms.graph import StateGraph, States
from pymc_ms.likelihood._packing import NONE


class Trend(NamedTuple):
    """A log hazard ratio per unit of a power of the duration, or of the panel's time."""

    slot: int
    power: int
    is_calendar: bool


class Hazard(NamedTuple):
    """One edge's family and slots."""

    family: Family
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
    trends: tuple[Trend, ...] = ()
    #: The log odds of this edge in the embedded chain. A state's last edge has none.
    logit_slot: int | None = None

    @property
    def time_slots(self) -> list[Trend]:
        """The slots that are multiplied by any time."""
        earlier = [] if self.entry_slot is None else [self.entry_slot]
        earlier += dict(self.event_slots).values()
        return [*(Trend(slot, 1, True) for slot in earlier), *self.trends]

    @property
    def is_memoryless(self) -> bool:
        """Whether it does not matter when the state was entered."""
        return (
            (self.family._clock == "forward" or isinstance(self.family, Exponential))
            and self.entry_slot is None
            and self.logit_slot is None
            and all(trend.is_calendar for trend in self.trends)
        )

    def kinks(self, clock: str, every: bool = False) -> tuple[float, ...]:
        """The family's kinks, if it runs on this clock."""
        return self.family._kinks(self.constants, every) if self.family._clock == clock else ()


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

    def shares(self, seen: Observation, state: int, is_start: bool) -> list[tuple[int, ...]]:
        """The probabilities by which an observation multiplies a state, for `log_share`."""
        shares = []
        if is_start and (self.initial or len(seen.states) > 1):
            is_modelled = seen.states <= self.initial.keys()
            starts = self.initial if is_modelled else dict.fromkeys(seen.states, NONE)
            shares.append([(slot, other == state) for other, slot in starts.items()])
        if seen.reading:
            wrong = [(s, b in seen.reading) for (a, b), s in self.errors.items() if a == state]
            shares.append([(NONE, state in seen.reading), *wrong])
        return [
            tuple(int(number) for option in share for number in option)
            for share in shares
            if not all(chosen for _, chosen in share)
        ]
