"""Questions on whole paths. Each function yields them for one study and its rows."""

from dataclasses import replace

import numpy as np
from simulated_studies import observation
from simulated_studies.questions import PATHS, Question, Z, mean, read, stack

BOTH = [0, 1]  # the labels of two profiles


def from_paths(study, groups, start, times, where, random, rank="profile", **traits):
    """Questions on whole paths.

    ``groups`` has the paths of each profile. ``where(analysis)`` gives the calls' options.
    ``times`` count from ``start``, which is 0 or has a value for each path.
    """
    states, horizon = study.states, times[-1]
    reach = max((start + horizon - paths.entered[:, 0]).max() for paths in groups)
    discount, targets = (
        random.choice([0, 0.3]) / study.unit,
        states[random.integers(1, len(states)) :][:2],
    )

    def question(method, first, samples, dims, reach=1.0, **options):
        def ask(a):
            labels = {dim: a.named(xs) if dim == "state" else xs for dim, xs in dims.items()}
            average = where(a).get("standardize", {"x": ["average"]})["x"]
            prediction = getattr(a.fit, method)(*first(a), **where(a), **options)
            return read(prediction, profile=BOTH if len(groups) == 2 else average, **labels)

        right = stack(mean(samples(paths), reach=reach) for paths in groups)
        return Question(f"{method} of {rank}", ask, *right, **traits)

    def occupied(paths):
        return np.array([[paths.state_at(start + t) == s for s in states] for t in times])

    def alive(paths):
        return occupied(paths)[:, study.live].sum(axis=1)

    def passed(paths):
        entries = [paths.first_entry([s]) for s in states]
        return [
            [entry <= np.maximum(start + t, paths.entered[:, 0]) for entry in entries]
            for t in times
        ]

    def spent(paths):
        return [paths.time_in(s, start + horizon, discount) for s in states]

    def waited(paths):
        return np.minimum(paths.first_entry(targets), start + horizon) - paths.entered[:, 0]

    def entered(paths):
        times, since = (
            paths.entered[:, 1:],
            np.minimum(paths.entered[:, 1:] - paths.entered[:, :1], 1e100),
        )
        counts = (times <= np.reshape(start + horizon, (-1, 1))) * np.exp(-discount * since)
        return [(counts * (paths.states[:, 1:] == s)).sum(axis=1) for s in states]

    curves = {"time": times, "state": states}
    yield question("occupancy", lambda a: [times], occupied, curves)
    if study.ends:
        yield question("survival", lambda a: [times], alive, {"time": times})
    yield question("first_passage", lambda a: [times], passed, curves)
    yield question(
        "time_in_state", lambda a: [horizon], spent, {"state": states}, reach, discount=discount
    )
    yield question(
        "entries", lambda a: [horizon], entered, {"state": states}, 4.0, discount=discount
    )
    yield question("time_until", lambda a: [a.named(targets), horizon], waited, {}, reach)
    if len(groups) == 2 and study.ends:
        (one, other), limits = stack(mean(alive(paths)) for paths in groups)

        def ask(a):
            return read(a.fit.survival(times, **where(a)).contrast(1, 0), time=times)

        yield Question(f"contrast of {rank}", ask, other - one, np.hypot(*limits), **traits)


def two_people(study, random, start):
    """Two profiles, the options that give them to the package, and the people that they mean."""
    people = study.people[random.choice(6, 2, replace=False)].starting(start)
    options, meant = {}, people
    if "age" in study.reads and random.random() < 0.3:
        meant = people[BOTH]
        meant.slope = random.choice([0, 2 * people.slope])
        meant.slope *= not (study.options.advance and study.options.branching)  # no other is taken
        meant.age_at_0 = people.age_at_0 + (people.slope - meant.slope) * start
        options["advance"] = {"age": meant.slope} if meant.slope else {}
    return lambda a: {"profiles": a.profiles(people, start)} | options, meant


def profiles(study, rows, random):
    """Profiles that enter a state at the origin, or at a time and in a state that are given."""
    o, unit = study.options, study.unit
    start, state, given = study.zero, 0, {}
    if o.origin != "common" and (start or o.origin != "none") or random.random() < 0.5:
        start = given["start"] = study.zero + 0.4 * unit
    if o.first != "same" or random.random() < 0.5:
        state = given["state"] = random.choice(study.live)
    covariates, people = two_people(study, random, start)

    def where(a):
        return covariates(a) | given | ({"state": a.labels[state]} if "state" in given else {})

    times = start + unit * np.array([0.7, 2.6])
    if "dose" in study.reads and not (o.advance and o.branching):
        given["changes"] = {start + unit: {"dose": 2.0}}
        rows, dose = np.c_[people.rows, people.rows + unit], np.c_[people.dose, [2.0, 2.0]]
        people = replace(people, rows=rows, dose=dose)
    groups = [
        study.simulate(people[np.full(PATHS, k)], state, start, times[-1], random) for k in BOTH
    ]
    yield from from_paths(study, groups, 0, times, where, random)


def population(study, rows, random):
    """The average over the fitted subjects: from their own origins, or from one start."""
    o, unit, first = study.options, study.unit, rows.groupby("subject").head(1)
    weights = first["weight"].to_numpy()
    drawn = random.choice(len(first), PATHS, p=weights / weights.sum())
    who = first["subject"].to_numpy()[drawn]
    how = random.choice(["own origins", "own origins", "since_start", "one start", "too early"])
    start, given = study.origins[who], {}
    times, counted_from = study.zero + unit * np.array([1.0, 2.8]), 0
    warns = bool("dose" in study.reads)
    if how == "since_start":
        times, counted_from, given = unit * np.array([0.6, 2.2]), start, {"since_start": True}
    elif how == "one start":
        start = given["start"] = study.zero + 0.3 * unit
    elif how == "too early" and o.origin in ("column", "staggered"):
        times[0], warns = study.zero + 0.4 * unit, None
    people = study.people[who].starting(start)
    if "x" in study.reads and study.random("standardize").random() < 0.5:
        given["standardize"] = {"x": [0.5]}
        people.fixed["x"] = np.full(PATHS, 0.5)
    state = study.first_states(people, study.own_first[who], random)
    paths = study.simulate(people, state, start, counted_from + times[-1], random)
    name = f"the average ({how})"
    yield from from_paths(
        study,
        [paths],
        counted_from,
        times,
        lambda a: given,
        random,
        name,
        needs_data=True,
        warns=warns,
    )


def transitions(study, rows, random):
    """`transition_probability`, and expectancies, of those who have been in a state for a while."""
    o, unit = study.options, study.unit
    start = study.zero + 0.9 * unit
    covariates, people = two_people(study, random, start)
    times, crowd = start + unit * np.array([0.3, 1.8]), people[np.zeros(PATHS, int)]

    def ask(sources, **options):
        return lambda a: read(
            a.fit.transition_probability(start, times, **covariates(a), **options),
            profile=[0], from_state=a.named(sources), time=times, to_state=a.named(study.states),
        )[0]  # fmt: skip

    def occupied(paths):
        return mean([[paths.state_at(t) == s for s in study.states] for t in times])

    state, duration = random.choice(study.live), 0.5 * unit
    paths = study.simulate(crowd, state, start - duration, times[-1], random)
    paths = paths[paths.moves_by(start) == 0]
    yield Question(
        "transition_probability(duration=)",
        ask([state], duration=duration),
        *stack([occupied(paths)]),
    )

    def later(a, method, *first):
        options = {"start": start, "state": a.labels[state], "duration": duration}
        return getattr(a.fit, method)(*first, times[-1], **covariates(a), **options)

    spent = [paths.time_in(s, times[-1]) - paths.time_in(s, start) for s in study.states]
    yield Question(
        "time_in_state(duration=)",
        lambda a: read(later(a, "time_in_state"), profile=[0], state=a.named(study.states))[0],
        *mean(spent, reach=2 * unit),
    )
    target = study.exits(state)[0].target
    yield Question(
        "time_until(duration=)",
        lambda a: read(later(a, "time_until", [a.labels[target]]), profile=[0])[0],
        *mean(np.minimum(paths.first_entry([target]), times[-1]) - start, reach=2 * unit),
    )

    if o.first == "same" and (o.origin == "common" or (o.origin == "none" and not study.zero)):
        paths = study.simulate(crowd, 0, study.zero, times[-1], random)
        sources = [s for s in study.states if (paths.state_at(start) == s).sum() > 200]
        right = stack(occupied(paths[paths.state_at(start) == s]) for s in sources)
        yield Question("transition_probability", ask(sources), *right)


def subjects(study, rows, random):
    """`predict`, and the likelihood of one subject, against weighted replicas of that subject."""
    o, by_subject = study.options, rows.groupby("subject")["state"]
    dated = by_subject.nunique() > 1 if o.seen == "watched" else by_subject.last().isin(study.exact)
    if dated.all():
        return
    # Those whose state was seen to change are tried first.
    order = (by_subject.nunique().clip(upper=2) + random.random(len(dated)))[~dated].sort_values()
    for subject in order.index[::-1][:3]:
        own = rows[rows["subject"] == subject]
        first, last = own["time"].iloc[[0, -1]]
        times = np.array(
            [first + 0.3 * (last - first), first + 0.8 * (last - first), last + 1.2 * study.unit]
        )
        paths, weights, given = observation.replicas(study, own, 2 * PATHS, times[-1], random)
        if weights.sum() > 200 * weights.max():
            break
    else:
        return
    other = rows[rows["subject"] == rows["subject"].iloc[0]]

    def predicted(a):
        panel = a.panel_of(rows.loc[own.index.union(other.index)])
        return read(
            a.fit.predict(panel, times),
            subject=a.subjects([subject]),
            time=times,
            state=a.named(study.states),
        )[0]

    def chance(a):
        place = list(a.panel.subjects).index(*a.subjects([subject]))
        return np.exp(a.model.loglik(a.values, pointwise=True)[place] / study.weights[subject])

    yield Question(
        "predict",
        predicted,
        *mean([[paths.state_at(t) == s for s in study.states] for t in times], weights),
    )

    def histories(a):
        drawn = a.fit.sample_paths(a.panel_of(own), 1500, seed=study.seed)
        states = [drawn[drawn["entered"] <= t].groupby("draw")["state"].last() for t in times[:2]]
        return np.array([[np.mean(at == s) for s in a.named(study.states)] for at in states])

    right, limit = mean(
        [[paths.state_at(t) == s for s in study.states] for t in times[:2]], weights
    )
    limit = limit + Z * np.sqrt((right * (1 - right) + 1e-3) / 1500)
    yield Question("sample_paths", histories, right, limit, twin=False)
    ratios = weights / np.maximum(given, 1e-300)
    yield Question("a subject's likelihood", chance, *mean(ratios, given, ratios.max()))


ALL = [profiles, population, transitions, subjects]
