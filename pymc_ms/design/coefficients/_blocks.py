"""`Block`: the coefficients that make up one parameter."""

from typing import NamedTuple

from numpy.typing import NDArray

from pymc_ms.design.coefficients._kinds import KINDS, Kind


class Block(NamedTuple):
    """One parameter, with the free coefficients that go by its name."""

    name: str
    edge: int
    role: str
    slot: int
    terms: list[str]
    #: Positions of ``terms`` among the free coefficients.
    indices: NDArray

    @property
    def kind(self) -> Kind:
        return KINDS[self.role]
