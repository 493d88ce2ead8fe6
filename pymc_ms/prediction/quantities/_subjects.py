"""Each subject's state at any time, given all of that subject's own rows."""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from pymc_ms._docstrings import documented
from pymc_ms.backend._builder import subject_labels
from pymc_ms.data._observations import Observation
from pymc_ms.data._panel import Panel, data_of
from pymc_ms.data._rows import PanelData
from pymc_ms.design._study import Study
from pymc_ms.graph import StateGraph
from pymc_ms.inference._fitted import Fitted
from pymc_ms.likelihood._imputing import given_the_rows, held_at
from pymc_ms.likelihood._invented import History, InventedHistories, between_visits, joined
from pymc_ms.prediction._estimand import OWN, Draw, Estimand, Function, Prepare, read_times
from pymc_ms.prediction._extrapolation import AdvancingForecast, advancing_row
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._request import read_slopes
from pymc_ms.prediction.covariates._growth import Growth
from pymc_ms.prediction.covariates._new_groups import given_their_rows
from pymc_ms.prediction.covariates._scenario import columns_read


@documented
def predict(
    fitted: Fitted,
    panel: Panel,
    times: ArrayLike,
    *,
    advance: Mapping[Hashable, float] | None = None,
    draws: int | None = 1000,
) -> Prediction:
    """Each subject's true state at past or future times, given all of that subject's rows.

    Between rows, covariates are as in the likelihood. After the last row they hold, or advance.
    Outcomes and prompted visits count among those rows.
    The frailty of a new subject, and the effect of a new group, are inferred from the rows given.
    So is a covariate that the model imputes.

    Parameters
    ----------
    panel
        The rows of fitted subjects, or of new ones.
    times
        One or more times on the panel's scale.
    $advance
    $draws

    Returns
    -------
    Prediction
        With the dims ``subject``, ``time`` and ``state``. Before a subject's origin, or its
        first row if there is none, the probabilities are NaN.

    Examples
    --------
    $example_fit
    >>> patient = ms.Panel(cav[cav["id"] == 100003], "id", time="years", exact=["dead"])
    >>> fit.predict(patient, [1.5]).estimate.values.round(2)
    array([[[0.62, 0.38, 0.  ]]])
    """
    return predicted(fitted, _predict(fitted, data_of(panel), times, advance), draws)


def _with_state(
    graph: StateGraph, history: History, time: float, state: int, later: int
) -> History:
    """The history, and also this state at this time. After its end the row is ``later``."""
    seen, times, rows = list(history.observations), history.times, history.rows
    at, here = bisect_right(history.times, time), frozenset({state})
    if at and times[at - 1] == time:
        seen[at - 1] = seen[at - 1]._replace(states=seen[at - 1].states & here)
        return History(seen, times, rows)
    row = rows[max(at - 1, 0)] if at < len(seen) else later
    after = seen[at] if at < len(seen) else Observation(here, graph.states)
    seen.insert(at, Observation(here if at else frozenset(), after.unseen, barred=after.barred))
    return History(seen, [*times[:at], time, *times[at:]], [*rows[:at], row, *rows[at:]])


def _growth_from_last_rows(study: Study, slopes: Mapping[Hashable, float]) -> Growth:
    """Each subject's latest covariates, with those that advance moved on to its last row."""
    covariates, histories = study.design.covariates, study.histories
    rows = covariates.rows[columns_read(study, covariates.rows.columns)].copy()
    assert covariates.times is not None
    for name, slope in slopes.items():
        rows[name] = rows[name].to_numpy(float) - slope * covariates.times
    last = histories.bounds[1:] - 1
    frame = rows.groupby(histories.subject_of).ffill().iloc[last].copy()
    for name, slope in slopes.items():
        frame[name] = frame[name] + slope * histories.times[last]
    return Growth(study.design, frame, slopes, study.exposure.span)


def _predict(fitted: Fitted, panel: PanelData, times: Any, advance: Any) -> Estimand:
    """By subject, time and state. Before a subject's origin or first row it is NaN."""
    times, study = read_times(times, -np.inf), fitted.study.on(panel, onwards=True)
    # A maximum holds only a normal approximation to each frailty, and the rows give it exactly.
    frailty = fitted.study.panel.subject_column if fitted.integrates else None
    study.design, size = study.design.with_new_levels(frailty), len(fitted.index)
    anchor = np.pad(fitted.estimates, (0, len(study.design.names) - size))
    held = held_at(study, anchor)
    if study.is_incomplete:
        copied = given_the_rows(held, anchor)
        prepare: Prepare = partial(_mixed, copied, _by_subject(copied, times, advance))
    else:
        prepare = _by_subject(study, times, advance)
    labels, groups = subject_labels(panel.subjects), study.design.groups
    coords = {"subject": labels, "time": times, "state": study.graph.labels}
    return Estimand(
        "state probability",
        coords,
        given_their_rows(study, held, size, prepare) if len(anchor) > size else prepare,
        "probability",
        [str(label) for label in labels],
        panel.time_label,
        fitted_effects=OWN * any(group.block.indices.min() < size for group in groups),
    )


def _mixed(copied: Study, by_copy: Prepare, points: Sequence[Draw], accuracy: float) -> Function:
    """By real subject, whose copies count by their shares given the rows."""
    assert copied.mixture is not None
    (owner, _, shares_at), inner = copied.mixture, by_copy(points, accuracy)
    first = np.flatnonzero(np.diff(owner, prepend=-1))

    def evaluate(point: Draw) -> NDArray:
        assert shares_at is not None
        shares = shares_at(point[0])[:, None, None]
        return np.add.reduceat(np.where(shares > 1e-14, inner(point) * shares, 0.0), first)

    return evaluate


def _by_subject(study: Study, times: NDArray, advance: Any) -> Prepare:
    histories, graph, periods = study.histories, study.graph, study.design.covariates.periods
    plain = [seen._replace(conditions=False) for seen in histories.observations]
    ends, slopes = histories.times[histories.bounds[1:] - 1], read_slopes(study, advance)
    # A likelihood that lets covariates grow does so after the last row too.
    is_built_in = study.design.covariates.grows
    advances = (advance is not None if is_built_in else bool(slopes)) and times.max() > ends.min()

    def invented() -> Iterator[History]:
        for subject, (first, end) in enumerate(pairwise(histories.bounds)):
            seen = [plain[code] for code in histories.codes[first:end]]
            own = History(seen, histories.times[first:end].tolist(), periods[first:end].tolist())
            later = advancing_row(subject) if advances else own.rows[-1]
            yield from (
                _with_state(graph, own, time, s, later)
                for time in times.tolist()
                for s in sorted(graph.states)
            )

    def finish(loglik: NDArray) -> NDArray:
        with np.errstate(invalid="ignore"):
            return softmax(loglik.reshape(-1, len(times), len(graph.labels)), axis=-1)

    process = between_visits(study.design.seen_process, min(times.min(), histories.times.min()))
    if advances:
        growth = _growth_from_last_rows(study, slopes)
        advancing = AdvancingForecast(study, list(invented()), growth, ends, True, process)
        return partial(advancing.prepare, finish)
    return partial(
        _held, study, InventedHistories(study, joined(invented()), True, process), finish
    )


def _held(
    study: Study,
    forecast: InventedHistories,
    finish: Callable[[NDArray], NDArray],
    points: Sequence[Draw],
    accuracy: float,
) -> Function:
    parameters = study.design.parameters_with_new_groups
    rule = forecast.rule([parameters(*point) for point in points], accuracy)
    return lambda point: finish(forecast(parameters(*point), rule))
