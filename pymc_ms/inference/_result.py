"""`Result`: the estimates, draws and diagnostics that every way of fitting gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count

ML = "Maximum likelihood"
MAP = "Posterior mode"
POSTERIOR = "Posterior"
PRIOR = "Prior"
GIVEN = "Given values"
#: The results whose uncertainty is not that of one likelihood.
SURVEY, POOLED = "survey", "pooled"


@dataclass(frozen=True, eq=False)
class Mode:
    """One optimum, as `Fit.modes` lists it.

    Attributes
    ----------
    loglik : float
        The log-likelihood there.
    estimates : pandas.Series
        By coefficient.
    starts : int
        The number of searches that ended there.
    """

    loglik: float
    estimates: pd.Series
    starts: int

    def __repr__(self) -> str:
        return f"<Mode: loglik {self.loglik:.4f}, from {count(self.starts, 'start')}>"


class Result(NamedTuple):
    """Estimates, draws and their quality."""

    method: str
    estimates: NDArray
    #: Makes the ArviZ data, when they are first asked for.
    make_idata: Callable[[], Any]
    #: The coefficients whose interval comes from draws, and not from the normal distribution.
    by_quantiles: NDArray
    #: None where it is that of the draws. Random effects that were integrated out are not in it.
    covariance: NDArray | None = None
    loglik: float = float("nan")
    edf: float = float("nan")
    converged: bool = True
    modes: Sequence[Mode] = ()
    quadrature_error: float = float("nan")
    #: The warnings that the fit gave.
    warnings: Sequence[str] = ()
    mixing: pd.DataFrame | None = None
    smoothing_path: pd.DataFrame | None = None
    borrowing: pd.DataFrame | None = None
    #: Of the importance weights that corrected the draws, if any did.
    pareto_k: float | None = None
    #: `SURVEY`, `POOLED` or nothing; and how the estimates were made, where that is not the usual.
    basis: str = ""
    remarks: Sequence[str] = ()
    #: The degrees of freedom of each coefficient's interval, where that is Student's.
    freedom: NDArray | None = None
    #: Where searches ended, for a correction to start from, each with its chance. It is not saved.
    optima: Sequence[tuple[float, Any]] = ()
