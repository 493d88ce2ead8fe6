"""A plain simulator of multi-state paths, and plain sums over one stay.

A stay is crossed in short cells. Within a cell, covariates and the reserved names keep their value
at its middle, and the family's own cumulative hazard is exact. Cells end wherever something jumps.
"""

from dataclasses import dataclass, replace

import numpy as np
from simulated_studies.hazards import softmax


@dataclass
class People:
    """Covariates through time. Each array has a row for each person.

    ``dose`` changes at the ``rows``. ``age`` is ``age_at_0 + slope·t``; but until ``held_until`` it
    keeps its value at the latest row. Before the first row, that row's values hold.
    """

    fixed: dict
    rows: np.ndarray
    dose: np.ndarray
    age_at_0: np.ndarray
    held_until: np.ndarray
    slope: float

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, who):
        arrays = {
            key: getattr(self, key)[who] for key in ["rows", "dose", "age_at_0", "held_until"]
        }
        return replace(self, fixed={key: v[who] for key, v in self.fixed.items()}, **arrays)

    def at(self, t, entry=None):
        """Everything that a term can read, at one time for each person."""
        who, row = np.arange(len(self)), (self.rows[:, 1:] <= t[:, None]).sum(axis=1)
        age = self.age_at_0 + self.slope * np.where(t < self.held_until, self.rows[who, row], t)
        clocks = {} if entry is None else {"t": t, "duration": t - entry, "entry_time": entry}
        return self.fixed | {"dose": self.dose[who, row], "age": age} | clocks

    def starting(self, start):
        """The same people as predictions take them: the first dose holds, and age grows."""
        rows = np.broadcast_to(start, len(self))[:, None]
        return replace(
            self, rows=rows, dose=self.dose[:, :1], held_until=np.full(len(self), -np.inf)
        )


@dataclass
class Paths:
    """The states of each person in turn, and when they were entered, padded with inf."""

    states: np.ndarray
    entered: np.ndarray

    def __getitem__(self, who):
        return Paths(self.states[who], self.entered[who])

    def moves_by(self, t):
        return (self.entered[:, 1:] <= np.reshape(t, (-1, 1))).sum(axis=1)

    def state_at(self, t):
        return self.states[np.arange(len(self.states)), self.moves_by(t)]

    def first_entry(self, states):
        return np.where(np.isin(self.states, states), self.entered, np.inf).min(axis=1)

    def time_in(self, state, horizon, discount=0.0):
        ends = np.column_stack([self.entered, np.full(len(self.states), np.inf)])
        since = np.maximum(np.minimum(ends, np.reshape(horizon, (-1, 1))) - ends[:, :1], 0)
        worth = -np.expm1(-discount * since) / discount if discount else since
        return (np.diff(worth) * (self.states == state)).sum(axis=1)


def choose(probabilities, random):
    """A column for each row of probabilities."""
    return (probabilities.cumsum(axis=1)[:, :-1] < random.random((len(probabilities), 1))).sum(
        axis=1
    )


def jumps(transition, entry):
    """The times at which a step in ``ph=`` acts."""
    steps = [term.step for term in transition.terms if term.step]
    return [where + entry * (name == "duration") for name, where in steps]


def event_times(transition, people, entry, until, cell, random):
    """When this transition would happen if nothing else did; inf if not by ``until``."""
    found, now = np.full(len(people), np.inf), entry.copy()
    left, who = random.exponential(size=len(people)), np.flatnonzero(entry < until)
    if not any(term.reads & {"age", "t", "duration"} for term in transition.terms):
        cell *= 4  # nothing drifts, so that cells of any length are exact
    while len(who):
        these, a = people[who], now[who]
        b = np.minimum(a + np.maximum(cell, (a - entry[who]) / 10), until[who])
        for jump in [*these.rows.T, *jumps(transition, entry[who])]:
            b = np.where((a < jump) & (jump < b), jump, b)
        cumulative = transition.frozen(these.at((a + b) / 2, entry[who]))
        before = cumulative(a)
        gain = np.where(before < 1e50, cumulative(b) - before, np.inf)
        ends = gain >= left[who]
        cumulative = transition.frozen(these[ends].at((a + b)[ends] / 2, entry[who][ends]))
        found[who[ends]] = solve(cumulative, (before + left[who])[ends], a[ends], b[ends])
        left[who], now[who] = left[who] - gain, b
        who = who[~ends & (b < until[who])]
    return found


def solve(increasing, target, low, high):
    """Bisection, finished by a straight line."""
    for _ in range(6):
        middle = (low + high) / 2
        below = increasing(middle) < target
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    at_low, at_high = increasing(low), increasing(high)
    share = (target - at_low) / np.maximum(at_high - at_low, 1e-300)
    return low + (high - low) * np.clip(share, 1e-6, 1)


def simulate(transitions, people, state, start, until, cell, random):
    """The paths of people who enter ``state`` at ``start``, as far as ``until``."""
    state, start, until = (np.full(len(people), value) for value in (state, start, until))
    states, entered = [state], [start.astype(float)]
    while np.isfinite(entered[-1]).any():
        state, when = states[-1].copy(), np.full(len(people), np.inf)
        for source in {transition.source for transition in transitions}:
            exits = [transition for transition in transitions if transition.source == source]
            here = np.flatnonzero((states[-1] == source) & np.isfinite(entered[-1]))
            if exits[0].logit and len(here):
                at = people[here].at(entered[-1][here])
                picked = choose(softmax([way.logit(at) for way in exits], len(here)), random)
            for k, way in enumerate(exits if len(here) else []):
                who = here[picked == k] if way.logit else here
                limit = np.minimum(until[who], when[who])
                times = event_times(way, people[who], entered[-1][who], limit, cell, random)
                moved = np.isfinite(times)
                when[who[moved]], state[who[moved]] = times[moved], way.target
        states.append(state)
        entered.append(when)
    return Paths(np.column_stack(states), np.column_stack(entered))


class Stay:
    """One person's stay in a state that is entered at ``start``, summed over fine cells.

    On the grid ``lengths``, which holds each of ``marks``, it has the stay's ``survival``; and for
    each exit its competing-risks ``cumulative`` hazard and its cumulative ``incidence``.
    """

    def __init__(self, exits, person, start, marks, cells=1500):
        self.exits, self.person, self.start = exits, person, start
        steps = [jump - start for way in exits for jump in jumps(way, start)]
        ends = np.sort([0, *marks])
        grid = [
            ends[1] * np.linspace(0, 1, cells) ** 4,
            *map(np.linspace, ends[1:], ends[2:], [cells] * len(ends)),
        ]
        grid = np.unique(np.concatenate([*grid, np.clip(steps, 0, ends[-1])]))
        self.lengths = grid = grid[(grid == 0) | (grid > 1e-12 * start)]
        a, b = start + grid[:-1], start + grid[1:]
        at = self._at((a + b) / 2)
        gains = np.array([way.frozen(at)(b) - way.frozen(at)(a) for way in exits])
        self.own = running_sum(gains)
        if exits[0].logit:
            at = self._at(np.array([start]))
            self.chances = softmax([way.logit(at) for way in exits], 1).T
            self.incidence = -self.chances * np.expm1(-self.own)
            self.survival = (self.chances * np.exp(-self.own)).sum(axis=0)
            middle = (self.survival[1:] + self.survival[:-1]) / 2
            self.cumulative = running_sum(np.diff(self.incidence) / np.maximum(middle, 1e-300))
        else:
            self.cumulative, self.survival = self.own, np.exp(-self.own.sum(axis=0))
            shares = gains / np.maximum(gains.sum(axis=0), 1e-300)
            self.incidence = running_sum(-np.diff(self.survival) * shares)

    def _at(self, t):
        return self.person[np.zeros(len(t), int)].at(t, np.full(len(t), self.start))

    def read(self, curves, lengths):
        return curves[..., np.searchsorted(self.lengths, lengths)]

    def hazard(self, lengths):
        """Each exit's competing-risks hazard."""
        t, h = self.start + lengths, 1e-5 * lengths
        curves = [way.frozen(self._at(t)) for way in self.exits]
        own = np.array([(curve(t + h) - curve(t - h)) / (2 * h) for curve in curves])
        if not self.exits[0].logit:
            return own
        waiting = self.chances * np.exp(-self.read(self.own, lengths))
        return own * waiting / waiting.sum(axis=0)

    def mean(self, horizon):
        within = self.lengths <= horizon
        return np.trapezoid(self.survival[within], self.lengths[within])

    def quantile(self, p):
        """NaN if it lies beyond the grid."""
        return np.interp(p, 1 - self.survival, self.lengths, right=np.nan)


def running_sum(gains):
    return np.column_stack([np.zeros(len(gains)), gains.cumsum(axis=1)])
