"""The rows that a study records of simulated paths, and the chance of one subject's rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import norm
from simulated_studies import simulator
from simulated_studies.terms import ARMS

ALIVE, BLANK = -1, -2  # a row that has the set of all live states; a row with no state


def observe(study):
    """A frame of rows, in order. ``subject`` is the place in ``study.people``."""
    o, people, random = study.options, study.people, study.random("data")
    first = study.first_states(people, study.own_first, random)
    paths = study.simulate(people, first, study.origins, people.rows[:, -1], random)
    true = np.column_stack([paths.state_at(t) for t in people.rows.T])
    verified = o.verified & (random.random(true.shape) < 0.3)
    read = np.column_stack(
        [
            simulator.choose(study.reading_probabilities(people, t, states), random)
            for t, states in zip(people.rows.T, true.T, strict=True)
        ]
    )
    read = np.where(verified, true, read)
    if study.initial is None and o.entry == "at origin":
        read[:, 0] = true[:, 0]

    rows = []
    for i in range(study.size):
        if o.entry != "delayed" or read[i, 0] in study.live:
            seen = one_subject(study, people.rows[i], paths[i], read[i], verified[i], random)
            rows += [(i, *row) for row in seen]
    frame = pd.DataFrame(rows, columns=["subject", "time", "state", "verified"])
    frame = with_prompted_visits(study, frame, paths)
    who, t = frame["subject"].to_numpy(), frame["time"].to_numpy()
    at, random = people[who].at(t), study.random("marker")
    means = by_state(study.means, at, paths[who].state_at(t), np.nan)
    return frame.assign(
        y=np.where(random.random(len(t)) < 0.7, random.normal(means), np.nan),
        **at | {"arm": ARMS[at["arm"]], "age": people.age_at_0[who] + people.slope * t},
        origin=study.origins[who],
        weight=study.weights[who],
    )


def by_state(predictors, at, states, otherwise):
    values = np.full(len(states), otherwise)
    for state, predictor in predictors.items():
        values = np.where(states == state, predictor(at), values)
    return values


def with_prompted_visits(study, frame, paths):
    """A Poisson process from each subject's first row to its last, thinned to the state's rate."""
    random, top = study.random("prompted"), 8 / study.unit
    spans = frame.groupby("subject")["time"].agg(["min", "max"])
    spans = spans.loc[spans.index.repeat(random.poisson(top * (spans["max"] - spans["min"])))]
    who, t = spans.index.to_numpy(), random.uniform(spans["min"], spans["max"])
    people, true = study.people[who], paths[who].state_at(t)
    rates = np.exp(by_state(study.visit_rates, people.at(t), true, -np.inf))
    read = simulator.choose(study.reading_probabilities(people, t, true), random)
    extra = pd.DataFrame({"subject": who, "time": t, "state": read, "verified": False})
    extra = extra[random.random(len(t)) < rates / top].assign(obstype="prompted")
    frame = pd.concat([frame.assign(obstype="visit"), extra])
    return frame.sort_values(["subject", "time"], ignore_index=True)


def one_subject(study, visits, path, readings, verified, random):
    """Yield (time, state, verified). Whether a visit is made depends on earlier readings alone."""
    o = study.options
    dated = study.states if o.seen == "watched" else study.exact
    begins = visits[0] if o.entry != "outcome" else -np.inf
    moves = zip(path.entered[1:], path.states[1:], strict=True)
    events = [(t, state, None) for t, state in moves if state in dated and begins < t < np.inf]
    events += zip(visits, readings, range(len(visits)), strict=True)
    doubtful, last = {state for pair in study.misreading for state in pair}, None
    for t, state, visit in sorted(events):
        if visit:
            skip = 0.5 if o.adaptive and last == 0 else 0.25 * o.blanks
            if visit < len(visits) - 1 and random.random() < skip:
                if o.blanks:
                    yield t, BLANK, False
                continue
            if o.sets and random.random() < 0.2 and state in study.live:
                state = ALIVE
        yield t, state, visit is not None and verified[visit]
        last = state
        if state in study.ends and state not in doubtful:
            return


def replicas(study, rows, size, until, random):
    """Paths of one subject with no dated move, weighted by the chance of that subject's rows.

    Returns the paths, the weights of all the rows, and those of what the likelihood is conditional
    on. Age grows after the last row.
    """
    o, subject, last = study.options, rows["subject"].iloc[0], rows["time"].iloc[-1]
    people = study.people[np.full(size, subject)]
    kept = people.rows[0] <= last
    people = replace(
        people,
        rows=people.rows[:, kept],
        dose=people.dose[:, kept],
        held_until=np.minimum(people.held_until, last),
    )
    first = study.first_states(people, study.own_first[subject], random)
    paths = study.simulate(people, first, study.origins[subject], until, random)
    chances = []
    for k, row in enumerate(rows.itertuples()):
        true = paths.state_at(row.time)
        if row.verified or (k == 0 and study.initial is None and o.entry == "at origin"):
            readings = np.eye(len(study.states))[true]
        else:
            readings = study.reading_probabilities(people, np.full(size, row.time), true)
        unrecorded = [state for state in study.states if state not in study.exact]
        codes = {ALIVE: study.live, BLANK: unrecorded}.get(row.state, [row.state])
        chances.append(readings[:, codes].sum(axis=1))
    for k, row in enumerate(rows.itertuples()):
        at, true = people.at(np.full(size, row.time)), paths.state_at(row.time)
        if not np.isnan(row.y):
            chances.append(norm.pdf(row.y, by_state(study.means, at, true, np.inf)))
        if k and row.obstype == "prompted":
            chances.append(np.exp(by_state(study.visit_rates, at, true, -np.inf)))
    for state, rate in study.visit_rates.items():
        watched = paths.time_in(state, last) - paths.time_in(state, rows["time"].iloc[0])
        chances.append(np.exp(-np.exp(rate(at)) * watched))
    if o.seen == "watched":
        chances.append(paths.moves_by(last) == paths.moves_by(rows["time"].iloc[0]))
    conditional = o.entry == "delayed"
    return paths, np.prod(chances, axis=0), chances[0] if conditional else np.ones(size)
