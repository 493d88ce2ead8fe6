"""The two tests of fit, which differ in the table that they take by default."""

from concurrent.futures import Executor

from pymc_ms._arguments import check_count
from pymc_ms._docstrings import documented
from pymc_ms._types import Seed
from pymc_ms.checks._goodness import Table, prior_test, residual_test
from pymc_ms.checks._record import Record
from pymc_ms.checks._resampling import Run
from pymc_ms.checks._results import PearsonTest
from pymc_ms.checks._tables import FinalEvents, VisitPairs
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import PRIOR


@documented
def goodness_of_fit(
    fitted: Fitted,
    replicates: int = 400,
    seed: Seed = None,
    *,
    executor: Executor | None = None,
    intervals: int = 5,
    progressbar: bool = True,
) -> PearsonTest:
    """Test the exactly seen final events, by kind and time since the first row.

    This is Foucher's table. The expected count is the integrated hazard of the subjects at
    risk, given each one's rows so far. The p-value allows for the estimation of the
    coefficients, and holds under any schedule of visits that depends only on what was recorded.

    Parameters
    ----------
    $replicates
    intervals
        The number of time intervals, which have about equally many events.
    $progressbar

    Returns
    -------
    PearsonTest
        With ``p_value``, ``statistic``, ``table`` and ``plot()``. If there is nothing to test,
        a warning says why and ``p_value`` is NaN.

    Examples
    --------
    $example_fit
    >>> test = fit.goodness_of_fit(200, seed=1)
    >>> round(test.statistic), test.p_value < 0.05
    (55, True)
    """
    run = Run(replicates, seed, executor, progressbar)
    return _test(fitted, "Goodness of fit", "final", intervals, run)


@documented
def predictive_check(
    fitted: Fitted,
    replicates: int = 400,
    seed: Seed = None,
    *,
    table: str | None = None,
    executor: Executor | None = None,
    intervals: int | None = None,
    progressbar: bool = True,
) -> PearsonTest:
    """Test what each subject did next against what its rows so far predict.

    Parameters
    ----------
    $replicates
    table
        ``"final"``, as in `goodness_of_fit`; or ``"visits"``, the state at each visit and each
        exactly timed move, by time, the last state seen and the gap since then. The default
        is the first if the data allow it.
    intervals
        The number of time intervals: by default 5 for ``"final"`` and 3 for ``"visits"``.
    $progressbar

    Returns
    -------
    PearsonTest
        With ``p_value``, ``statistic``, ``table`` and ``plot()``. If there is nothing to test,
        a warning says why and ``p_value`` is NaN.

    Examples
    --------
    $example_fit
    >>> list(fit.predictive_check(200, seed=1, table="visits").table.columns)
    ['observed', 'expected', 'lower', 'upper', 'contribution']
    """
    run = Run(replicates, seed, executor, progressbar)
    return _test(fitted, "Predictive check", table, intervals, run)


def _test(
    fitted: Fitted, method: str, name: str | None, intervals: int | None, run: Run
) -> PearsonTest:
    check_count(intervals, "intervals")
    if name not in (None, "final", "visits"):
        raise ModelError(f"table= is 'final' or 'visits', not {name!r}.")
    fitted = fitted.for_check("A test of fit")
    record = Record(fitted.study, from_origin=True)
    table: Table = (
        FinalEvents(record, intervals or 5)
        if name == "final" or (name is None and record.final)
        else VisitPairs(record, intervals or 3)
    )
    if fitted.result.method == PRIOR:
        return PearsonTest(method, prior_test(fitted, record, table, run))
    return PearsonTest(method, residual_test(fitted, table, run))
