"""The built-in families, and the compiled switch between them."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.jit import by_symbol, compile_entry, pasted
from pymc_ms.families._base import Family
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._gamma import Gamma
from pymc_ms.families._gen_weibull import GenWeibull
from pymc_ms.families._gompertz import Gompertz
from pymc_ms.families._weibull import Weibull

FAMILIES: tuple[type[Family], ...] = (Exponential, Weibull, GenWeibull, Gompertz, Gamma)


def family_code(family: Family) -> int:
    """The number by which compiled code knows a family."""
    return next(code for code, kind in enumerate(FAMILIES) if isinstance(family, kind))


def _switch(code: int) -> Any:
    """Compile the choice among the families from ``code`` on."""
    this = FAMILIES[code]._tabulate
    later = _switch(code + 1) if code + 1 < len(FAMILIES) else _no_family

    @pasted
    def choose(family: int, arguments: tuple[NDArray, float, NDArray, int, int, int]) -> None:
        if family == code:
            parameters, log_ratio, tape, log_times, out, size = arguments
            this(parameters, log_ratio, tape, log_times, out, size)
        else:
            later(family, arguments)

    return choose


@pasted
def _no_family(family: int, arguments: Any) -> None:
    pass


def _build_entry(version: int) -> Callable[..., None]:
    def run(family: int, arguments: tuple[NDArray, float, NDArray, int, int, int]) -> None:
        assert version > 0
        _choose(family, arguments)

    return run


@cache
def load_families() -> Any:
    """Compile what `tabulate` calls, or load it from disk."""
    return compile_entry(_build_entry, _SIGNATURE, _NAME)


_choose = _switch(0)
_NAME, _VECTOR = "hazard families", types.float64[::1]
_SIGNATURE = (types.int64, types.Tuple([_VECTOR, types.float64, _VECTOR, *[types.int64] * 3]))
#: ``tabulate((code, (parameters, log_ratio, tape, log_times, out, size)))`` runs a tabulator.
tabulate = by_symbol(_NAME, _SIGNATURE)
