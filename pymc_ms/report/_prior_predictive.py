"""What the prior and the posterior predict, beside what the data say alone."""

import networkx as nx
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_ms._arguments import check_prob
from pymc_ms._docstrings import documented
from pymc_ms._messages import silenced, warn
from pymc_ms._types import Panels
from pymc_ms.data._panel import as_panel
from pymc_ms.design._study import Study
from pymc_ms.design.latent._by_model import by_model
from pymc_ms.errors import DataError, FitWarning, ModelError
from pymc_ms.inference._draws import evenly
from pymc_ms.inference._fitted import Fitted
from pymc_ms.nonparametric import _npmle
from pymc_ms.nonparametric._npmle import Npmle
from pymc_ms.nonparametric._watched import is_watched
from pymc_ms.plots._prior_and_posterior import plot_against_data
from pymc_ms.prediction._estimand import Estimand, read_times
from pymc_ms.prediction._request import Request
from pymc_ms.prediction._uncertainty import Source, draw_band, values_of
from pymc_ms.prediction.quantities._states import occupancy_estimand

_DRAWS = 400


def _bands(estimand: Estimand, draws: NDArray, prob: float) -> xr.Dataset:
    source = Source(draws.mean(axis=0), lambda: (evenly(draws, _DRAWS)[None], {}), None)
    values = values_of(estimand, source).draws()
    bands = draw_band(values, prob) | {"estimate": np.nanmedian(values, axis=(0, 1))}
    coords = {"time": estimand.coords["time"], "state": np.array(estimand.coords["state"], object)}
    return xr.Dataset({name: (tuple(coords), own[0]) for name, own in bands.items()}, coords)


def _estimate(study: Study) -> Npmle | None:
    """Of the fitted rows, if there can be one."""
    reason = "the states are hidden" * bool(
        study.design.process.errors or study.specification.signs
    )
    if not (
        nx.is_directed_acyclic_graph(study.graph.digraph)
        or is_watched(study.graph, study.histories)
    ):
        reason = "the graph has a cycle"
    try:
        if not reason:
            return _npmle.npmle(study.graph.pairs, as_panel(study.panel), tol=1e-2)
    except (DataError, ModelError) as error:
        reason = f"npmle() refuses these rows ({error})"
    warn(
        f"There is no non-parametric estimate to draw, since {reason}. Pass npmle=False, and "
        "compare the fit with the data by fit.prevalence().",
        FitWarning,
    )
    return None


@documented
def plot_prior_predictive(
    fitted: Fitted,
    times: ArrayLike | None = None,
    *,
    npmle: Npmle | bool = True,
    prob: float = 0.95,
    ax: Panels | None = None,
) -> Panels:
    """Draw each state's probability under the prior and the posterior, and as the data give it.

    The curves are medians of the average over the fitted subjects, from the earliest origin.

    Parameters
    ----------
    times
        On the panel's scale. By default they span the follow-up.
    npmle
        What `npmle` gave, with no strata. True computes it, and False leaves it out.
    prob
        The probability of the pointwise bands.
    ax
        Axes for each state. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, one for each state.

    Examples
    --------
    $example_model
    >>> axes = model.fit_map().plot_prior_predictive(npmle=False)
    """
    study, prior, prob = fitted.study, fitted.prior_draws.to_numpy(), check_prob(prob)
    study.require_data()
    start = study.origin_range[0]
    usual = np.linspace(start, np.quantile(study.panel.times[study.panel.bounds[1:] - 1], 0.95), 25)
    times = np.sort(read_times(usual if times is None else times, start))
    is_common = start == study.origin_range[1]
    request = Request(start=None if is_common else start)
    estimand = occupancy_estimand(by_model(study), times, request)
    estimate = _estimate(study) if npmle is True else npmle
    data = None
    if isinstance(estimate, Npmle):
        data = estimate._beneath(estimand, times).isel(profile=0)  # noqa: SLF001
    with silenced(FitWarning):  # a vague prior has extreme draws, whose error no figure shows
        before = _bands(estimand, prior, prob)
    if study.is_incomplete or fitted.imputations:
        estimand = occupancy_estimand(fitted.study_for(None), times, request)
    after = _bands(estimand, fitted.flat_draws, prob)
    return plot_against_data(before, after, data, estimand.time_label, ax)
