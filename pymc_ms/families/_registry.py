"""The built-in families, and the compiled switch between them."""

from typing import Any

from numpy.typing import NDArray

from pymc_ms._numerics.jit import inlined
from pymc_ms.families._base import Family
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._gen_weibull import GenWeibull
from pymc_ms.families._weibull import Weibull

FAMILIES: tuple[type[Family], ...] = (Exponential, Weibull, GenWeibull)


def family_code(family: Family) -> int:
    """The number by which compiled code knows a family."""
    return next(code for code, kind in enumerate(FAMILIES) if isinstance(family, kind))


def _switch(code: int) -> Any:
    """Compile the choice among the families from ``code`` on."""
    this = FAMILIES[code]._tabulate
    if code == len(FAMILIES) - 1:
        return inlined(lambda _, arguments: this(*arguments))
    later = _switch(code + 1)

    @inlined
    def choose(family: int, arguments: tuple[NDArray, float, NDArray, int, int, int]) -> None:
        if family == code:
            this(*arguments)
        else:
            later(family, arguments)

    return choose


#: ``tabulate(code, (parameters, log_ratio, tape, log_times, out, size))`` runs a tabulator.
tabulate = _switch(0)
