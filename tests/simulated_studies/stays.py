"""Questions on hazards and single stays, and on expectancies with no horizon."""

import numpy as np
from simulated_studies.generator import CYCLES
from simulated_studies.predictions import BOTH, two_people
from simulated_studies.questions import PATHS, Question, mean, read, summed
from simulated_studies.simulator import Stay


def stays(study, rows, random):
    """Hazards and single stays, of two profiles or of the average."""
    unit, start = study.unit, study.zero + random.choice([0, 0.4]) * study.unit
    lengths, traits = unit * np.array([0.45, 2.1]), {}
    covariates, people = two_people(study, random, start)
    shares, labels, rank = np.eye(2), BOTH, "profile"
    if random.random() < 0.25:
        first = rows.groupby("subject").head(1)
        counts = np.bincount(first["subject"] % 6, first["weight"])
        shares, labels, rank = counts[None] / counts.sum(), ["average"], "the average"
        covariates, people = lambda a: {}, study.people[np.arange(6)].starting(start)
        traits = {"needs_data": True, "warns": None if "dose" in study.reads else False}
    found = [
        {s: Stay(study.exits(s), people[[k]], start, lengths) for s in study.live}
        for k in range(len(people))
    ]

    def question(name, ask, value, scale):
        values = np.tensordot(shares, np.array([value(person) for person in found]), 1)
        return Question(f"{name} of {rank}", ask, *summed(values, scale), **traits)

    def call(a, method, *first, **options):
        return getattr(a.fit, method)(*first, start=start, **covariates(a), **options)

    def by_edge(ways, value):
        return lambda person: [
            value(person[w.source])[study.exits(w.source).index(w)] for w in ways
        ]

    def curves(method, ways, times):
        return lambda a: read(
            call(a, method, times), profile=labels, transition=[a.edge(w) for w in ways], time=times
        )

    for clock, zero in [("reset", 0), ("forward", start)]:
        if ways := [way for way in study.transitions if way.clock == clock]:
            hazards = by_edge(ways, lambda stay: stay.hazard(lengths))
            yield question(
                f"hazard ({clock})", curves("hazard", ways, zero + lengths), hazards, 1e-2 / unit
            )
            ask = curves("cumulative_hazard", ways, zero + lengths)
            gained = by_edge(ways, lambda stay: stay.read(stay.cumulative, lengths))
            if zero:  # What a forward clock gathers before the start is not a matter of this stay.
                ask, gained = (lambda x, f=f: np.diff(f(x)) for f in (ask, gained))
            asked = question(f"cumulative_hazard ({clock})", ask, gained, 1)
            # A forward clock counts from time 0, where an age of 0 has no logarithm.
            goes_back = start and any(way.clock == "forward" for way in study.transitions)
            yield asked._replace(warns=None) if goes_back and "age" in study.reads else asked

    def next_states(a):
        prediction = call(a, "next_state", horizon=lengths[1])
        table = read(
            prediction,
            profile=labels,
            from_state=a.named(study.states),
            to_state=a.named(study.states),
        )
        return table[:, *zip(*study.edges, strict=True)]

    yield question(
        "next_state",
        next_states,
        by_edge(study.transitions, lambda stay: stay.read(stay.incidence, lengths[1])),
        1,
    )
    statistics = ["mean", "20%"] if rank == "profile" else ["mean"]
    yield question(
        "sojourn",
        lambda a: read(
            call(a, "sojourn", lengths[1], quantiles=[0.2]),
            profile=labels,
            state=a.named(study.live),
            statistic=statistics,
        ),
        lambda person: [
            [stay.mean(lengths[1]), stay.quantile(0.2)][: len(statistics)]
            for stay in person.values()
        ],
        unit,
    )


def ends_soon(way):
    """Whether a hazard stays well above 0 for ever, so that a long horizon stands for none."""
    for name, part in (way.parameters | {"ph": way.ph}).items():
        if name == "slope" and (part.intercept < 0 or part.effects):
            return False
        for term, _, b in part.effects:
            varies = term.reads & {"age", "t", "duration", "entry_time"} and not term.step
            if varies and (b < 0 or "x" in term.reads or name not in ("ph", "rate")):
                return False
    return way.family not in ("LogNormal", "LogLogistic", "GenWeibull")


def no_horizon(study, rows, random):
    """Expectancies, stays and their densities with no horizon, where the tails are light."""
    unit, start = study.unit, study.zero
    far = 150 * unit
    for exits in map(study.exits, study.live):
        if not (all if exits[0].logit else any)(map(ends_soon, exits)):
            return
    people = study.people[random.choice(6, 2, replace=False)].starting(start)
    lengths = unit * np.array([0.45, 2.1])
    with np.errstate(all="ignore"):
        found = {
            s: Stay(study.exits(s), people[[0]], start, [*lengths, 10 * unit, 40 * unit, far])
            for s in study.live
        }
    if not all(stay.survival[-1] < 1e-9 for stay in found.values()):
        return

    def call(a, method, *first, **options):
        return getattr(a.fit, method)(
            *first, profiles=a.profiles(people, start), start=start, **options
        )

    def densities(way):
        stay, k = found[way.source], study.exits(way.source).index(way)
        return stay.hazard(lengths)[k] * stay.read(stay.survival, lengths) / stay.incidence[k, -1]

    yield Question(
        "sojourn()",
        lambda a: read(
            call(a, "sojourn"), profile=[0], state=a.named(study.live), statistic=["mean", "50%"]
        )[0],
        *summed([[stay.mean(far), stay.quantile(0.5)] for stay in found.values()]),
    )
    yield Question(
        "sojourn_density",
        lambda a: read(
            call(a, "sojourn_density", lengths),
            profile=[0],
            transition=[a.edge(w) for w in study.transitions],
            time=lengths,
        )[0],
        *summed([densities(way) for way in study.transitions], 1 / unit),
    )

    # A cycle that spins ever faster cannot be simulated. One with no way out needs a discount.
    ageing = any(
        way.clock == "forward" and way.family != "Exponential" for way in study.transitions
    )
    if study.options.graph in CYCLES and (ageing or study.reads & {"age", "t", "entry_time"}):
        return
    discount = (random.choice([0, 0.2]) if study.ends else 0.8) / unit
    until = start + (far if study.ends else 10 * unit)
    paths = study.simulate(people[np.zeros(PATHS // 2, int)], 0, start, until, random)
    if study.ends and not np.isin(paths.state_at(until), study.ends).all():
        return
    spent = np.array(
        [paths.time_in(s, np.inf if discount else until, discount) for s in study.states]
    )
    right, limit = mean(spent, reach=spent[study.live].max())
    if not discount:
        right[study.ends] = np.inf
    yield Question(
        "time_in_state(inf)",
        lambda a: read(
            call(a, "time_in_state", np.inf, discount=discount, state=a.labels[0]),
            profile=[0],
            state=a.named(study.states),
        )[0],
        right,
        limit,
    )
    targets = study.ends or study.states[-1:]
    waited = paths.first_entry(targets) - start
    if np.isfinite(waited).all():
        yield Question(
            "time_until(inf)",
            lambda a: read(
                call(a, "time_until", a.named(targets), np.inf, state=a.labels[0]), profile=[0]
            )[0],
            *mean(waited, reach=waited.max()),
        )


ALL = [stays, no_horizon]
