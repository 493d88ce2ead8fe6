"""One subject's story, as a figure."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_ms._docstrings import documented
from pymc_ms._messages import show
from pymc_ms._types import Panels
from pymc_ms.data._panel import Panel, as_panel, data_of
from pymc_ms.errors import DataError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.plots._subject import plot_history
from pymc_ms.prediction._estimand import read_number
from pymc_ms.prediction.quantities._histories import most_likely_states
from pymc_ms.prediction.quantities._subjects import predict


@documented
def plot_subject(
    fitted: Fitted,
    subject: Hashable,
    panel: Panel | None = None,
    *,
    until: float | None = None,
    ax: Panels | None = None,
) -> Panels:
    """Draw one subject's outcomes, its states' probabilities given all its rows, and its forecast.

    Each value has the colour of the most likely true state at its row.

    Parameters
    ----------
    subject
        Its label.
    panel
        Rows that have it. By default they are the fitted ones.
    until
        The end of the forecast, on the panel's scale. By default that is half of the mean follow-up
        after its last row.
    ax
        Axes for each outcome, and one for the states. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of them if there are several.

    Examples
    --------
    $example_fev
    >>> axes = fit.plot_subject(1)
    """
    study = fitted.study
    if panel is None:
        study.require_data()
    data = study.panel if panel is None else data_of(panel)
    if subject not in data.subjects:
        raise DataError(f"There is no subject {show(subject)}. See panel.subjects.")
    own = data.of_subjects(np.array([data.subjects.get_loc(subject)]))
    if study.on(own).is_incomplete:  # each row's likeliest state stands in for the sequence
        chances = predict(fitted, as_panel(own), own.times, draws=100).estimate
        states = pd.Series(chances.to_numpy()[0].argmax(axis=1))
    else:
        states = most_likely_states(fitted, as_panel(own))["true_state"].map(
            study.graph.labels.index
        )
    first, last = own.times[0] if own.origins is None else own.origins[0], own.times[-1]
    usual = study.exposure.span / 2 * (states.iloc[-1] not in study.graph.absorbing)
    end = (
        last + (usual or (last - first) / 20)
        if until is None
        else read_number(until, "until", last)
    )
    times = np.unique([*np.linspace(first, end, 40), *own.times, last - 1e-6 * (last - first)])
    chances = predict(fitted, as_panel(own), times, draws=100).estimate.isel(subject=0)
    signs = study.specification.signs
    rows = pd.concat(
        [pd.Series(own.times, name=own.time_label), states, pd.Series(own.prompted)], axis=1
    )
    outcomes = dict(zip(signs.columns, signs.values(own).T, strict=True))
    return plot_history(rows, outcomes, chances, f"{own.subject_column} {subject}", ax)
