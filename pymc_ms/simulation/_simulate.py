"""`simulate`: a panel from given families and a visit schedule, with no fitted model."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from pymc_ms._arguments import check_count
from pymc_ms._types import Branching, Initial, Misclassification, Seed, VisitRates, Visits
from pymc_ms.data._panel import Panel, as_panel
from pymc_ms.data._rows import PanelData
from pymc_ms.design._options import Options
from pymc_ms.design._specification import Outcomes, Specification, Transitions
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._names import read_values
from pymc_ms.errors import ModelError
from pymc_ms.simulation import _panels as _simulate
from pymc_ms.simulation._donors import certain_ends
from pymc_ms.simulation._given_visits import GivenVisits, hold_first_states, visit_frame


def simulate(
    transitions: Transitions,
    visits: Visits,
    *,
    exact: Iterable[Hashable] | None = None,
    seed: Seed = None,
    subjects: int = 1,
    values: Mapping[str, float] | None = None,
    obstype: Hashable = None,
    origin: Hashable = None,
    branching: Branching = None,
    misclassification: Misclassification = None,
    initial: Initial = None,
    outcomes: Outcomes = None,
    visit_rates: VisitRates = None,
) -> Panel:
    """Simulate latent paths, and the panel that a schedule of visits would see of them.

    The panel has the columns ``subject``, ``time`` and ``state``, and the paths in `Panel.paths`.

    Parameters
    ----------
    transitions
        As in `Model`. The families hold numbers, or formulas whose coefficients are in ``values``.
    visits
        One list of times for all ``subjects``; a list of times for each; or a DataFrame with the
        columns ``subject`` and ``time``, any covariates, and perhaps each first ``state``.
    exact, obstype
        As in `Panel`.
    seed
        For the random numbers.
    subjects
        The number of subjects, where ``visits`` is one list of times.
    values
        ``{name: value}`` for the coefficients of the formulas.
    origin
        As in `Panel`. Each subject is then one who is in its first state at its first visit.
    branching, misclassification, initial
        As in `Model`, with fixed probabilities or formulas. Visits go on after an absorbing state
        that can be misread.
    outcomes, visit_rates
        As in `Model`. Each row gets a value of each outcome, and prompted visits are added between
        the first and the last, with a column ``obstype``. The ``state`` column is still filled in.

    Returns
    -------
    Panel
        The simulated rows.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> truth = {("well", "ill"): ms.Weibull(1.5, 4), ("ill", "dead"): ms.Exponential(0.3)}
    >>> panel = ms.simulate(truth, [0, 1, 2, 4], subjects=200, exact=["dead"], seed=1)
    >>> list(panel.frame.columns)
    ['subject', 'time', 'state']
    """
    check_count(subjects, "subjects")
    options = Options(None, None, branching, misclassification, initial)
    options = options._replace(outcomes=outcomes, visit_rates=visit_rates)
    specification = Specification.read(transitions, options)
    graph = specification.graph
    frame = visit_frame(visits, ("subject", "time"), pd.DataFrame({"subject": range(subjects)}))
    starts = specification.starting_in(graph.initial).hidden.initial or graph.initial
    hold_first_states(frame, ("subject", "time", "state"), graph.labels[min(starts)])
    study = Study(
        specification,
        PanelData(frame, exact=exact, obstype=obstype, origin=origin),
        is_template=True,
    )
    names = study.design.names
    if names and values is None:
        raise ModelError(
            f"{names[0]!r} has no value. Give the families numbers, as in ms.Weibull(shape=1.5, "
            "scale=4), or pass values={name: value}."
        )
    coefficients = read_values(
        {} if values is None else values, names, "values=", study.design.n_searched
    )
    given = GivenVisits(study, certain_ends(study.design.process))
    return as_panel(_simulate.simulate(given, coefficients, np.random.default_rng(seed)))
