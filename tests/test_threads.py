"""What one thread sets or registers does not disturb another."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytensor
import pytest

import pymc_ms as ms
from pymc_ms._filters import ignoring
from pymc_ms._library_settings import strict_math
from pymc_ms._messages import silenced, warn
from pymc_ms._numerics import jit
from pymc_ms.families import _registry


@contextmanager
def held_elsewhere(context):
    """Another thread is inside the context for the length of this one."""
    inside, done = threading.Event(), threading.Event()

    def hold():
        with context:
            inside.set()
            done.wait(60)

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(hold)
        assert inside.wait(60)
        try:
            yield
        finally:
            done.set()
        future.result()


@pytest.mark.parametrize("quiet", [lambda: silenced(ms.FitWarning), lambda: ignoring("doubt")])
def test_silencing_holds_on_one_thread_and_then_ends(quiet):
    filters, own = list(warnings.filters), quiet()
    with held_elsewhere(quiet()):
        with pytest.raises(ms.FitWarning):
            warn("doubt", ms.FitWarning)
        own.__enter__()  # it outlasts the other thread's, which catch_warnings cannot bear
    warn("doubt", ms.FitWarning)
    with pytest.raises(ms.DataWarning):
        warn("another", ms.DataWarning)
    own.__exit__(None, None, None)
    assert warnings.filters == filters
    with pytest.raises(ms.FitWarning):
        warn("doubt", ms.FitWarning)


def test_fast_math_is_off_on_one_thread_and_can_still_be_set():
    with held_elsewhere(strict_math()):
        assert pytensor.config.numba__fastmath
        with strict_math():
            assert not pytensor.config.numba__fastmath
    with pytensor.config.change_flags(numba__fastmath=False):
        assert not pytensor.config.numba__fastmath
    assert pytensor.config.numba__fastmath


def test_families_that_register_at_once_each_get_a_place(monkeypatch):
    class Slow:
        def __init__(self, code):
            self.code = code

        def compile(self, request):
            time.sleep(0.02)
            return 10 * self.code

    table = np.zeros(20, np.int64)
    for name, value in {"_CUSTOM": table, "_custom_functions": {}, "address_of": int}.items():
        monkeypatch.setattr(_registry, name, value)
    with ThreadPoolExecutor(4) as pool:
        codes = list(pool.map(_registry.register, map(Slow, [101, 102, 103, 101])))
    assert codes == [101, 102, 103, 101]
    assert sorted(table.reshape(-1, 2)[:4].tolist()) == [
        [0, 0],
        *([c, 10 * c] for c in (101, 102, 103)),
    ]


@pytest.mark.parametrize(
    ("module", "name"),
    [(jit.binding, "create_pipeline_tuning_options"), (jit.config, "LOOP_VECTORIZE")],
)
def test_the_patch_of_numba_is_undone_and_bears_a_version_without_its_target(
    module, name, monkeypatch
):
    usual = getattr(module, name)
    with pytest.raises(ZeroDivisionError), jit._loops_as_written():
        raise ZeroDivisionError
    assert getattr(module, name) == usual
    monkeypatch.delattr(module, name)
    with jit._loops_as_written():
        assert not hasattr(module, name)
    assert not hasattr(module, name)
