"""Changes to PyTensor's settings that hold on one thread alone.

`pytensor.config.change_flags` acts on the whole process. Other threads see the change, and two
threads that overlap can leave it in place for good.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import pytensor

from pymc_ms._filters import ignoring
from pymc_ms.errors import ModelError

#: PyTensor's compiler is not safe on two threads, so one process samples one model at a time.
ONE_AT_A_TIME = threading.RLock()
#: Notices about the speed of operations that take no noticeable fraction of the time here.
NOTICES = "PyTensor could not link to a BLAS|.*Cannot cache compiled function|.*is faster on contig"

_FAST_MATH = "numba__fastmath"
_IS_STRICT: ContextVar[bool] = ContextVar("strict_math", default=False)


class _FastMath:
    """Stands in for PyTensor's setting, which it reads as False inside `strict_math`."""

    def __init__(self, setting: Any) -> None:
        self._setting = setting

    def __get__(self, config: Any, kind: Any = None) -> Any:
        return False if _IS_STRICT.get() else self._setting.__get__(config, kind)

    def __set__(self, config: Any, value: Any) -> None:
        self._setting.__set__(config, value)


@contextmanager
def strict_math() -> Iterator[None]:
    """Compile without fast math, with which new code rounds otherwise than cached code."""
    setting = vars(type(pytensor.config)).get(_FAST_MATH)
    if hasattr(setting, "__set__") and not isinstance(setting, _FastMath):
        setattr(type(pytensor.config), _FAST_MATH, _FastMath(setting))
    token = _IS_STRICT.set(True)
    try:
        yield
    finally:
        _IS_STRICT.reset(token)


def require_float64() -> None:
    """Refuse single precision, in which the priors and the likelihood would be rounded."""
    if pytensor.config.floatX != "float64":
        raise ModelError(
            f"PyTensor's floatX is {pytensor.config.floatX!r}, but a multi-state model needs "
            "double precision in PyMC. Set pytensor.config.floatX = 'float64' before you make the "
            "priors and the model."
        )


# ArviZ 0.23 announces its successor when it is first imported, and both are supported.
with ignoring(r"\s*ArviZ is undergoing", FutureWarning):
    import_module("arviz")
