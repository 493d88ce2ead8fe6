"""One-step-ahead residuals: what each subject did next, and what its own rows so far predict.

At a visit, the recorded state has the probabilities P(state | earlier rows, no timed move since).
Between rows, the timed moves have the integrated hazard −log P(no timed move | earlier rows).
Observed minus expected is a martingale whenever the next visit depends only on what was recorded
before. No visit is invented, and the visit that a death forestalled is never needed. Prompted
visits compete with the timed moves, so with those the hazards are integrated one by one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms._messages import listing
from pymc_ms.checks._endings import Endings
from pymc_ms.checks._record import Record
from pymc_ms.data._follow_up import rounded
from pymc_ms.data._observations import PROMPT, Observation
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.kernels._process import Process

#: Gauss's rule on (0, 1) in the cube root of time, which suits hazards that start at 0 or infinity.
_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(5)
_NODES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 3, _ROOT_WEIGHTS * (_ROOTS + 1) ** 2


class Steps(NamedTuple):
    """Stretches at risk of a timed move, and then visits, which take no time."""

    #: The position at which the gap starts.
    gap: NDArray
    #: Times since follow-up began.
    start: NDArray
    end: NDArray
    is_visit: NDArray


class Counts(NamedTuple):
    """By step and state. A row that shows a set is shared among its states by their chances."""

    observed: NDArray
    expected: NDArray


class OneStep:
    """The `steps` of a record, with their counts at any coefficients near ``anchor``.

    Stretches are cut at the ``lags`` since follow-up began, at the panel's ``times``, and at the
    ``waits`` since the last state was seen. Without ``visits``, those are left out.
    """

    def __init__(
        self,
        study: Study,
        record: Record,
        anchor: NDArray,
        *,
        lags: Sequence[float] | NDArray = (),
        times: Sequence[float] | NDArray = (),
        waits: Sequence[float] | NDArray = (),
        visits: bool = True,
    ) -> None:
        self._study, self._record = study, record
        process, histories = study.design.process, record.histories
        self._endings = endings = Endings(study, histories)
        gaps = record.gaps[record.timed[record.gaps + 1].any(axis=1)]
        begins = record.begins[record.subject[gaps], None]
        cuts = [
            np.zeros_like(begins) + lags,
            np.asarray(times) - begins,
            record.seen_at[gaps, None] + waits,
        ]
        self._is_prompted = bool(study.design.seen_process.visit_slots)
        if self._is_prompted or (record.timed[gaps + 1].sum(axis=1) > 1).any():
            cuts += _kinks(process, record, gaps)
        gap, start, end = _cut(record, gaps, rounded(np.hstack(cuts), record.span))
        self._gap, self._is_first = gap, start == record.lags[gap]
        is_last = end == record.lags[gap + 1]
        self._moves = record.shown[gap + 1] & record.timed[gap + 1]
        self._moves &= (is_last & record.is_jump[gap + 1])[:, None]

        everywhere, states = study.graph.states, sorted(study.graph.states)
        quiet = [Observation(everywhere, seen.unseen) for seen in histories.observations]
        quiet_codes = np.array([endings.code(seen) for seen in quiet])[histories.codes[gap + 1]]
        high = np.where(is_last, histories.times[gap + 1], record.begins[record.subject[gap]] + end)
        self._survivals = endings.add(gap, quiet_codes, high, gap)

        # Where several kinds of move compete, their fractions of the hazard are integrated.
        self._competing = own = np.flatnonzero(
            record.timed[gap + 1].sum(axis=1) > 1 - self._is_prompted
        )
        low = np.where(self._is_first, histories.times[gap], np.roll(high, 1))[own, None]
        self._lengths = high[own] - low[:, 0]
        nodes = np.maximum(low + (high[own, None] - low) * _NODES, np.nextafter(low, np.inf))
        jumps = np.array(
            [[endings.code(_jump(seen, state)) for state in states] for seen in quiet]
        )[histories.codes[gap[own] + 1]]
        jumps, after = np.where(record.timed[gap[own] + 1], jumps, -1), gap[own, None, None]
        self._densities = endings.add(after, jumps[:, None], nodes[..., None], after)
        self._waiting = endings.add(after, quiet_codes[own, None, None], nodes[..., None], after)

        self._visited = visited = record.visited if visits else record.visited[:0]
        readings = np.array(
            [
                [endings.code(_reading(process, seen, state)) for state in states]
                for seen in histories.observations
            ]
        )[histories.codes[visited + 1]]
        after = visited[:, None]
        self._readings = endings.add(
            after, np.where(record.is_found, readings, -1), histories.times[after + 1], after + 1
        )
        endings.prepare(anchor)
        self.steps = Steps(
            np.r_[gap, visited],
            np.r_[start, record.lags[visited + 1]],
            np.r_[end, record.lags[visited + 1]],
            np.arange(len(gap) + len(visited)) >= len(gap),
        )

    def __call__(self, coefficients: NDArray) -> Counts:
        record, logs = self._record, self._endings(coefficients)
        with np.errstate(all="ignore"):
            survivals = logs[self._survivals]
            hazards = np.where(self._is_first, 0.0, np.roll(survivals, 1)) - survivals
            fractions = record.timed[self._gap + 1].astype(float)
            rates = np.exp(logs[self._densities] - logs[self._waiting])
            means = np.einsum("n,ink->ik", _WEIGHTS / _WEIGHTS.sum(), rates)
            fractions[self._competing] = _normalised(means)
            hazards = means.sum(axis=1) * self._lengths if self._is_prompted else hazards
            readings = logs[self._readings]
            chances = softmax(readings, axis=1) if len(readings) else readings
        shown = record.shown[self._visited + 1] & record.is_found
        # A set that holds every possible state tells nothing.
        tells = ((shown.sum(axis=1) == 1) | ((readings > -np.inf) & ~shown).any(axis=1))[:, None]
        seen = np.r_[self._moves * (fractions + 1e-300), tells * shown * (chances + 1e-300)]
        expected = np.r_[np.maximum(hazards, 0)[:, None] * fractions, tells * chances]
        if not np.isfinite(expected).all():
            faulty = record.subject[self.steps.gap[~np.isfinite(expected).all(axis=1)]]
            raise ModelError(
                f"At these values the rows of subject "
                f"{listing(self._study.panel.subjects[np.unique(faulty)])} are all but "
                "impossible, so nothing can be expected of them. Check the values against the "
                "unit of time."
            )
        return Counts(_normalised(seen), expected)

    def averaged(self, points: NDArray) -> Counts:
        """The mean counts over some vectors of coefficients."""
        return Counts(*np.mean([self(point) for point in points], axis=0))


def _normalised(values: NDArray) -> NDArray:
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where(totals == 0, 1.0, totals)


def _jump(quiet: Observation, state: int) -> Observation:
    return Observation(frozenset({state}), quiet.unseen, quiet.states - {state})


def _reading(process: Process, seen: Observation, state: int) -> Observation:
    """The row, had it shown this state, and no outcome's value."""
    shown, emits = frozenset({state}), seen.emits & PROMPT
    if not seen.reading:
        return Observation(shown, seen.unseen, emits=emits)
    causes = (true for true, read in process.errors if read == state)
    return Observation(shown.union(causes), seen.unseen, reading=shown, emits=emits)


def _kinks(process: Process, record: Record, gaps: NDArray) -> list[NDArray]:
    """By gap, the lags at which a hazard may jump, as far as the times of entry are known."""
    histories, begins = record.histories, record.begins[record.subject[gaps], None]
    forward, reset = (
        np.unique([kink for hazard in process.hazards for kink in hazard.kinks(clock)])
        for clock in ("forward", "reset")
    )
    if isinstance(process.piecewise, np.ndarray):
        forward = process.piecewise
    enters = record.is_jump.copy()
    enters[histories.bounds[:-1]] = True
    entry = np.maximum.accumulate(np.where(enters, np.arange(len(enters)), 0))[gaps]
    return [forward - begins, histories.times[entry, None] + reset - begins]


def _cut(record: Record, gaps: NDArray, cuts: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each piece's gap, start and end, from a row of lags for each gap."""
    low, high = record.lags[gaps, None], record.lags[gaps + 1, None]
    edges = np.sort(np.hstack([low, np.clip(cuts, low, high), high]), axis=1)
    kept = np.diff(edges, axis=1) > 0
    return gaps[np.nonzero(kept)[0]], edges[:, :-1][kept], edges[:, 1:][kept]
