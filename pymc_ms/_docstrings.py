"""Passages that many docstrings share, so that each `help()` is complete by itself."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])

_PANEL = """\
>>> import numpy as np
>>> import pymc_ms as ms
>>> cav = ms.datasets.cav(progressive=True).replace({"mild": "ill", "severe": "ill"})
>>> panel = ms.Panel(cav, "id", time="years", exact=["dead"])"""
_EDGES = '>>> edges = [("well", "ill"), ("well", "dead"), ("ill", "dead")]'
_MODEL = f"""{_PANEL}
{_EDGES}
>>> model = ms.Model(dict.fromkeys(edges, ms.Exponential("ihd")), panel)"""

_PASSAGES = {
    "profiles": """\
profiles
    A DataFrame, or a dictionary of columns, with the covariates of each profile at the start.
    None averages over the fitted subjects within each draw, at their first rows' covariates.""",
    "start": """\
start
    When the first state is entered, on the panel's scale. By default each fitted subject starts at
    its own origin, and a profile at the common one; if origins differ, that warns. A list has a
    start for each profile, as for expectancies by age.""",
    "entry": """\
start
    When the state is entered, on the panel's scale. By default that is each fitted subject's own
    origin, or for a profile the common one; if origins differ and that matters, it warns.""",
    "state": """\
state
    The first state, or ``{state: probability}``. By default it is as ``initial=`` says; or else
    each fitted subject's own, and for a profile the commonest one in the data.""",
    "duration": """\
duration
    The time already spent in ``state`` at the start. The default is 0.""",
    "since_start": """\
since_start
    Count times, or the horizon, from each subject's own start, and not on the panel's scale.""",
    "lengths": """\
since_start
    Changes nothing, since these are lengths of time already.""",
    "advance": """\
advance
    ``{column: slope}``: the covariates that grow with time, and by how much in one unit of it. By
    default they are those that do so in the data, such as current age. ``{}`` holds all still.""",
    "scenario": """\
standardize
    ``{column: [values]}``: average over the fitted subjects with the column set to each value in
    turn. The values label the profiles, so their contrast is a marginal effect.
changes
    ``{time: {column: value}}``: from that time, always on the panel's scale, it has that value.
bootstrap
    An average's interval is for these subjects' covariates. True adds the uncertainty of their
    distribution, by weighing the subjects anew in each draw (the Bayesian bootstrap).""",
    "horizon": """\
horizon
    When to stop counting: a time on the panel's scale, after the start, or ``np.inf``. With
    ``since_start`` it is a length of time. Several horizons add the dim ``time``.""",
    "discount": """\
discount
    A rate: what happens at time t counts exp(−discount·(t − start)).""",
    "draws": """\
draws
    The most draws to use: equally many, and at least one, from each chain. None uses all.""",
    "ax": """\
ax
    The Matplotlib axes to draw on. By default a new figure is made.""",
    "axes": """\
Returns
-------
matplotlib.axes.Axes
    The axes that were drawn on. Their ``figure`` can be saved.""",
    "progressbar": """\
progressbar
    Show progress when the work is long.""",
    "values": """\
values
    A mapping by name, or an array in the order of `Model.coefficients`. A mapping may leave out
    smoothings and random effects; the effects are then 0.""",
    "search": """\
init
    Run one local search from these values. A mapping may leave coefficients out.
starts
    The number of searches. Without ``init`` the default is 4 to 12, by the number of
    transitions that have a shape.
seed
    Seeds the random starts and the Laplace draws. The default is a fixed seed.
executor
    A `concurrent.futures` executor or a Dask client, for the searches after the first. The
    result is the same with any or none.""",
    "replicates": """\
replicates
    The number of resamplings of the subjects' residuals. For a fit from `Model.sample_prior`,
    the number of simulated data sets.
seed
    For the random numbers. The result is the same whatever the executor.
executor
    Runs the replicates, such as a `concurrent.futures.ProcessPoolExecutor`.""",
    "example_panel": _PANEL,
    "example_model": _MODEL,
    "example_fit": _MODEL + "\n>>> fit = model.fit_ml()",
    "example_fev": """\
>>> import pymc as pm
>>> import pymc_ms as ms
>>> alive = ["clear", "bos"]
>>> options = {"time": "days", "exact": ["dead"], "state_sets": {"alive": alive}}
>>> panel = ms.Panel(ms.datasets.fev(), "ptnum", **options)
>>> edges = [("clear", "bos"), ("clear", "dead"), ("bos", "dead")]
>>> outcomes = {"fev": dict.fromkeys(alive, ms.Outcome(pm.Normal, mu="acute", sigma="1"))}
>>> transitions = dict.fromkeys(edges, ms.Exponential())
>>> fit = ms.Model(transitions, panel, initial={"clear": 1}, outcomes=outcomes).fit_ml()""",
    "example_npmle": f"""{_PANEL}
{_EDGES}
>>> rounded = cav.assign(years=np.ceil(cav["years"])).drop_duplicates(["id", "years"], keep="last")
>>> estimate = ms.npmle(edges, ms.Panel(rounded, "id", time="years"))""",
}


def documented(function: _F) -> _F:
    """Replace each line of the docstring that is only ``$name`` by that passage."""
    function.__doc__ = function.__doc__ and re.sub(
        r"^( *)\$(\w+)$",
        lambda match: textwrap.indent(_PASSAGES[match[2]], match[1]),
        function.__doc__,
        flags=re.MULTILINE,
    )
    return function
