"""The families, and the compiled switch between them."""

import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.jit import (
    address_of,
    by_address,
    by_symbol,
    compile_entry,
    pasted,
    shared_integers,
)
from pymc_ms._numerics.lanes import WIDTH
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family, FamilyData, HazardRequest, tabulator_of
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._gamma import Gamma
from pymc_ms.families._gamma_process import GammaProcess
from pymc_ms.families._gen_weibull import GenWeibull
from pymc_ms.families._gompertz import Gompertz
from pymc_ms.families._log_logistic import LogLogistic
from pymc_ms.families._log_normal import LogNormal
from pymc_ms.families._piecewise import Piecewise
from pymc_ms.families._pspline import PSpline
from pymc_ms.families._weibull import Weibull

FAMILIES: tuple[type[Family], ...] = (
    *(Exponential, Weibull, GenWeibull, Gompertz, Gamma),
    *(LogNormal, LogLogistic, GammaProcess, Piecewise, PSpline),
)

_VECTOR = types.Array(types.float64, 1, "C", readonly=True)
REQUEST = types.Tuple(
    [_VECTOR, _VECTOR, types.float64, types.float64[::1], *[types.int64] * 3, types.boolean]
)
_NAME, _SIGNATURE = "hazard families", (types.int64, REQUEST)
#: ``tabulate((code, request))`` has a family answer a `HazardRequest`.
tabulate = by_symbol(_NAME, _SIGNATURE)

# A plan holds codes and not addresses, so that it means the same in another process.
_MOST_CUSTOM = 4096
_CUSTOM = np.zeros(2 * _MOST_CUSTOM + 1, np.int64)  # pairs of a code and an address, and then 0
_custom_functions: dict[int, Any] = {}
_REGISTERING = threading.Lock()
_read_custom, _call_custom = shared_integers("custom families", _CUSTOM), by_address((REQUEST,))


def family_code(family: FamilyData) -> int:
    """The number by which compiled code knows a family. A custom one is compiled if need be."""
    for code, kind in enumerate(FAMILIES):
        if family.is_a(kind):
            return code
    return register(family.custom)


def register(custom: Any) -> int:
    """Compile a `CustomCode` in this process, once. Gives its number."""
    code = custom.code
    with _REGISTERING:  # two threads would otherwise take the same place in the table
        if code not in _custom_functions:
            at = 2 * len(_custom_functions)
            if at == 2 * _MOST_CUSTOM:
                raise ModelError(
                    f"This process has compiled {_MOST_CUSTOM} different Custom families, which is "
                    "the limit. Pass the numbers that vary as parameters."
                )
            _custom_functions[code] = custom.compile(REQUEST)
            _CUSTOM[at + 1], _CUSTOM[at] = address_of(_custom_functions[code]), code
    return code


def _switch(code: int) -> Any:
    """Compile the choice among the families from ``code`` on."""
    this = tabulator_of(FAMILIES[code])
    later = _switch(code + 1) if code + 1 < len(FAMILIES) else _choose_custom

    @pasted
    def choose(family: int, request: HazardRequest) -> None:
        if family == code:
            this(request)
        else:
            later(family, request)

    return choose


@pasted
def _choose_custom(family: int, request: HazardRequest) -> None:
    at = 0
    while _read_custom(at) != 0 and _read_custom(at) != family:
        at += 2
    if _read_custom(at) == family:
        _call_custom(_read_custom(at + 1), (request,))
    else:
        for i in range(request[5], request[5] + 2 * request[6]):
            request[3][i] = math.nan


_choose = _switch(0)


def _build_entry(version: int) -> Callable[..., None]:
    def run(family: int, request: HazardRequest) -> None:
        assert version > 0
        _choose(family, request)

    return run


@cache
def load_families() -> Any:
    """Compile what `tabulate` calls, or load it from disk."""
    return compile_entry(_build_entry, _SIGNATURE, _NAME, allocates=False)


def hazard_rows(family: FamilyData, parameters: NDArray, times: NDArray) -> NDArray:
    """The rows of a `HazardRequest` at some times, for a family that has no constants."""
    size = -(-len(times) // WIDTH) * WIDTH
    tape = np.resize(np.log(np.resize(times, size)), (3 + 2 * len(parameters)) * size)
    request = (np.array(parameters, float), np.empty(0), 0.0, tape, 0, size, size, True)
    load_families()(family_code(family), request)
    return tape.reshape(-1, size)[1:, : len(times)]
