"""The Kaplan–Meier curve of the first absorbing state on record, beside the model's survival."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_ms._arguments import check_prob
from pymc_ms._docstrings import documented
from pymc_ms._messages import warn
from pymc_ms.checks._one_step import Counts, OneStep, Steps
from pymc_ms.checks._product_limit import ProductLimit
from pymc_ms.checks._record import Record
from pymc_ms.checks._resampling import points_of
from pymc_ms.checks._results import Check
from pymc_ms.checks._tables import UNKNOWN
from pymc_ms.data._follow_up import KaplanMeier, rounded
from pymc_ms.design._study import Study
from pymc_ms.errors import DataWarning, ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.plots import _checks as figures
from pymc_ms.prediction._curves import from_first_rows

#: The times at which mean survival is computed, and those at which hazards are integrated.
_POINTS, _CUTS = 41, 13
#: The z-score from which the end of follow-up is taken to depend on the fitted risk.
_RELATED = 3.0


def survival_table(fitted: Fitted, by_first_state: bool, prob: float) -> tuple[pd.DataFrame, str]:
    """By group and time since the first row: Kaplan–Meier with its limits, and fitted survival.

    Also says in words what the fitted curve is.
    """
    study, record = fitted.study, Record(fitted.study)
    graph, histories, follow_up = study.graph, study.histories, record.follow_up
    shows_end = np.array(
        [(o.reading or o.states) <= graph.absorbing for o in histories.observations]
    )
    positions = np.arange(len(histories.times))
    is_end = shows_end[histories.codes] & (positions >= record.first[record.subject])
    stop = np.minimum.reduceat(np.where(is_end, positions, len(positions)), histories.bounds[:-1])
    ended, stop = stop < len(positions), np.minimum(stop, follow_up.last)
    if not ended.any():
        raise ModelError("Nobody is absorbed, so there is no survival curve. Use fit.prevalence().")
    if record.span == 0:
        raise ModelError(
            "No subject has a row after its first, so there is no survival curve since then. Use "
            "fit.prevalence()."
        )
    # Equal lengths stay tied, though subtraction on a scale such as age has left noise in them.
    lengths = histories.times[stop] - record.begins
    lengths = pd.Series(lengths).groupby(rounded(lengths, record.span)).transform("max").to_numpy()
    is_misread = any(
        len(graph.absorbing.intersection(pair)) == 1 for pair in study.design.process.errors
    )
    is_late = not record.is_jump[stop[ended & (lengths > 0)]].all()
    if is_late and not is_misread:
        warn(
            "Some subjects are seen to be absorbed only at a later visit, so the Kaplan–Meier "
            "curve is too high. fit.prevalence() allows for that.",
            DataWarning,
        )
    lags = lengths.max() * np.linspace(0, 1, _POINTS) ** 1.5
    counted = np.flatnonzero((follow_up.lengths > 0) & (study.weights > 0))
    groups = record.last_seen[record.first] * by_first_state
    reason = ""
    if is_misread:
        reason = "an absorbing state can be misread, and the curve is that of its first reading"
    elif _covariates_change(study, record):
        reason = "covariates change during follow-up"
    else:
        alive = np.zeros((len(lengths), len(lags)))
        counted, curves = _from_first_rows(study, points_of(fitted), lags)
        alive[counted] = curves
        if _is_related(alive[:, _POINTS // 2], lengths, ended, study.weights, counted, groups):
            reason = "the length of follow-up depends on the fitted risk"
    expected = _AtRisk(fitted, record, stop, ended, lengths.max()) if reason else None

    frames = []
    for group in np.unique(groups[counted]):
        own = counted[groups[counted] == group]
        curve = KaplanMeier.of(lengths[own], ended[own], study.weights[own])
        times = np.unique([*lags[lags < curve.times[-1]], *curve.times])
        frame = _with_limits(curve, prob).reindex(times, method="ffill", fill_value=1.0)
        frame = frame.rename_axis("time").reset_index()
        name = [*graph.labels, UNKNOWN][group] if by_first_state else "all"
        frame.insert(0, "first_state", [name] * len(frame))
        if expected is None:
            mean = np.average(alive[own], axis=0, weights=study.weights[own])
            frames.append(frame.assign(fitted=PchipInterpolator(lags, mean)(times)))
        else:
            frames.append(frame.assign(fitted=expected.survival(own, times)))
    description = "the Kaplan–Meier curve since the first row with " + (
        f"the survival that the fitted hazards of the subjects at risk give, because {reason}"
        if reason
        else "the subjects' mean fitted survival"
    )
    return pd.concat(frames, ignore_index=True), description


def _with_limits(curve: KaplanMeier, prob: float) -> pd.DataFrame:
    with np.errstate(all="ignore"):  # limits on the log–log scale
        power = np.exp(
            ndtri((1 + prob) / 2) * np.sqrt(curve.log_variance) / -np.log(curve.survival)
        )
    columns = {
        "kaplan_meier": curve.survival,
        "lower": curve.survival**power,
        "upper": curve.survival ** (1 / power),
    }
    return pd.DataFrame(columns, curve.times)


def _from_first_rows(study: Study, points: NDArray, lags: NDArray) -> tuple[NDArray, NDArray]:
    """The subjects that count, and each one's survival."""
    population, conditional = from_first_rows(study, lags)
    function = conditional.prepare(population, [(points[0], None)], 1e-5)
    values = np.mean([function((point, None)) for point in points], axis=0)
    alive = np.delete(values, list(study.graph.absorbing), axis=-1).sum(axis=-1)
    return population.subjects, alive[population.unit]


def _covariates_change(study: Study, record: Record) -> bool:
    periods = study.design.covariates.periods
    return bool((periods[record.gaps] != periods[record.first[record.subject[record.gaps]]]).any())


def _is_related(
    risk: NDArray, lengths: NDArray, ended: NDArray, weights: NDArray, own: NDArray, groups: NDArray
) -> bool:
    """A log-rank test for a trend in the hazard of censoring, by the rank of the fitted risk."""
    score = variance = 0.0
    for group in np.unique(groups[own]):
        members = own[groups[own] == group]
        ranks = rankdata(risk[members].round(4)) / len(members) - 0.5
        which = np.unique(lengths[members], return_inverse=True)[1]
        weight = weights[members]
        size, total, squares = (
            np.cumsum(np.bincount(which, weight * ranks**power)[::-1])[::-1] for power in range(3)
        )
        # Those who are absorbed at a time cannot be censored at it.
        size, total, squares = (
            whole - np.bincount(which, weight * ended[members] * ranks**power)
            for power, whole in enumerate((size, total, squares))
        )
        size = np.maximum(size, 1e-12)
        censored = np.bincount(which, weight * ~ended[members])
        score += (weight * ~ended[members]) @ ranks - censored @ (total / size)
        variance += (censored * (1 - censored / size)) @ (squares / size - (total / size) ** 2)
    return score**2 > _RELATED**2 * max(variance, 1e-6)


class _AtRisk:
    """The product-limit curve with expected events in place of observed ones (Ederer's second)."""

    def __init__(
        self, fitted: Fitted, record: Record, stop: NDArray, ended: NDArray, span: float
    ) -> None:
        absorbing = list(record.graph.absorbing)
        self._record = record = record.until(stop)
        one_step = OneStep(
            fitted.study,
            record,
            fitted.estimates,
            lags=span * np.linspace(0, 1, _CUTS)[1:-1] ** 1.5,
            visits=bool(record.is_found[absorbing].any()),
        )
        self._steps = one_step.steps
        is_end = np.isin(sorted(record.graph.states), absorbing)
        self._counts = [
            own @ np.column_stack([~is_end, is_end]) for own in one_step.averaged(points_of(fitted))
        ]
        self._states = np.isin(np.arange(len(record.lags)), stop[ended]).astype(int)

    def survival(self, subjects: NDArray, times: NDArray) -> NDArray:
        """Of some subjects, at times since their first rows."""
        record = self._record.of_subjects(subjects)
        own = record.weights[record.subject[self._steps.gap]] > 0
        curve = ProductLimit(record, record.lags, self._states, 2, rounded(times, record.span))
        numbers = curve.expected(
            Steps(*(column[own] for column in self._steps)),
            Counts(*(counts[own] for counts in self._counts)),
        ).numbers
        return np.clip(numbers[:, 0] / numbers.sum(axis=1), 0, 1)


@documented
def kaplan_meier(fitted: Fitted, *, by_first_state: bool = False, prob: float = 0.95) -> Check:
    """Kaplan–Meier survival since the first row, beside the survival that the model gives.

    That is the subjects' mean fitted survival. Where covariates change, an absorbing state can
    be misread, or the length of follow-up depends on the fitted risk, Kaplan–Meier does not
    estimate that mean. The fitted curve then comes from the hazards of the subjects at risk.

    Parameters
    ----------
    by_first_state
        Give a curve for each state at the first row.
    prob
        The level of the pointwise limits.

    Returns
    -------
    Check
        Its ``table`` has ``first_state``, ``time``, ``kaplan_meier``, ``lower``, ``upper`` and
        ``fitted``.

    Examples
    --------
    $example_fit
    >>> ax = fit.kaplan_meier().plot()
    """
    fitted = fitted.for_check("kaplan_meier()")
    table, description = survival_table(fitted, bool(by_first_state), check_prob(prob))
    return Check(
        table,
        partial(figures.plot_survival, time_label=fitted.study.panel.time_label),
        f"Compares {description}. A fitted curve that stays outside the limits fits badly.",
    )
