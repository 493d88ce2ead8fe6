"""Illness and death under many schedules of visits, simulated with no code of the package.

Each study is a function of a seed. It returns the transitions, the panel and the model's options.
With ``wrong``, the hazards rise with time, which the model does not allow for.
"""

import numpy as np
import pandas as pd

import pymc_ms as ms

EDGES = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
END = 12.0


def lives(rng, size, wrong):
    """Age at entry, and the times of onset and death. Old age raises all three hazards."""
    ages = rng.uniform(60, 90, size)
    onset, other, stay = rng.exponential([14, 25, 6], (size, 3)).T / np.exp(0.06 * (ages - 75))
    death = np.where(other < onset, other, onset + stay)
    onset = np.where(other < onset, np.inf, onset)
    if wrong:  # every hazard is proportional to t^0.4
        onset, death = (8 * (times / 8) ** (1 / 1.4) for times in (onset, death))
    return ages, onset, death


def rows(seed, size, wrong, gap=lambda *_: 2.0, end=lambda _: END, read=None, exact=True):
    """``gap(rng, age, time, state)`` plans the next visit, and ``end(age)`` the last."""
    rng, found = np.random.default_rng(seed), []
    for subject, (age, onset, death) in enumerate(zip(*lives(rng, size, wrong), strict=True)):
        time, seen = 0.0, "well"
        while True:
            found.append((subject, time, seen, age))
            step = gap(rng, age, time, seen)
            if time >= end(age) or seen == "dead" or step is None:
                break
            time = min(time + step, end(age))
            seen = "dead" if death <= time else "ill" if onset < time else "well"
            if seen == "dead" and exact:
                time = death
            elif read:
                seen = read(rng, seen)
    return pd.DataFrame(found, columns=["subject", "time", "state", "age0"])


def study(frame, formula="age0", exact=("dead",), model=None, **options):
    transitions = dict.fromkeys(EDGES, ms.Exponential(formula))
    return transitions, ms.Panel(frame, exact=exact, **options), model or {}


def regular(seed, size, wrong=False):
    return study(rows(seed, size, wrong))


def by_age(seed, size, wrong=False):
    return study(rows(seed, size, wrong, lambda _, age, t, __: 6.0 if age + t < 78 else 3.0))


def by_risk_group(seed, size, wrong=False):
    return study(
        rows(seed, size, wrong, lambda rng, age, *_: rng.uniform(1, 2) * (1 + 2 * (age < 75)))
    )


def more_often_once_ill(seed, size, wrong=False):
    return study(rows(seed, size, wrong, lambda *known: 1.0 if known[-1] == "ill" else 3.0))


def leaving_once_ill(seed, size, wrong=False):
    def gap(rng, age, time, state):
        return None if state == "ill" and rng.random() < 0.5 else 2.0

    return study(rows(seed, size, wrong, gap))


def ending_by_age(seed, size, wrong=False):
    return study(rows(seed, size, wrong, end=lambda age: min(END, 91 - age)))


def deaths_found_at_visits(seed, size, wrong=False):
    frame = rows(seed, size, wrong, lambda *known: 1.0 if known[-1] == "ill" else 3.0, exact=False)
    return study(frame, exact=())


def state_sets(seed, size, wrong=False):
    """Three visits in ten tell only that the subject is alive."""

    def read(rng, state):
        return "alive" if rng.random() < 0.3 else state

    return study(rows(seed, size, wrong, read=read), state_sets={"alive": ["well", "ill"]})


def delayed_entry(seed, size, wrong=False):
    """On the scale of age. Only those alive at a random later visit are recruited."""
    frame = rows(seed, size, wrong)
    entry = np.random.default_rng([seed, 1]).choice([0.0, 2.0, 4.0], size)[frame["subject"]]
    frame = frame[frame["time"] >= entry]
    frame = frame[frame.groupby("subject")["state"].transform("first") != "dead"]
    return study(frame.assign(time=frame["time"] + frame["age0"]), origin="age0")


def misread_states(seed, size, wrong=False):
    def read(rng, state):
        return {"well": "ill", "ill": "well"}[state] if rng.random() < 0.1 else state

    frame = rows(seed, size, wrong, lambda *known: 1.5 if known[-1] == "ill" else 3.0, read=read)
    return study(frame, model={"misclassification": {("well", "ill"): 0.1, ("ill", "well"): 0.1}})


def misread_final_state(seed, size, wrong=False):
    """Infection is for life, but tests err, so testing goes on."""
    rng, times = np.random.default_rng(seed), np.arange(0, 25.0, 5)
    infected = 15 * rng.weibull(1.4 if wrong else 1, (size, 1)) < times
    reading = infected ^ ((rng.random(infected.shape) < 0.1) & (times > 0))
    frame = pd.DataFrame(
        {
            "subject": np.repeat(range(size), len(times)),
            "time": np.tile(times, size),
            "state": np.where(reading.ravel(), "I", "S"),
        }
    )
    errors = {("S", "I"): 0.1, ("I", "S"): 0.1}
    return {("S", "I"): ms.Exponential()}, ms.Panel(frame), {"misclassification": errors}


def changing_covariate(seed, size, wrong=False):
    """An exposure starts between visits, on a row with no state, and then doubles every hazard."""
    rng, found = np.random.default_rng(seed), []
    for subject, (age, *times) in enumerate(zip(*lives(rng, size, wrong), strict=True)):
        start = rng.uniform(0, END)
        onset, death = (min(time, (time + start) / 2) for time in times)
        own = [(t, "ill" if onset < t else "well") for t in np.arange(0, END + 1, 3)]
        own = [row for row in [*own, (start, None)] if row[0] < death]
        own += [(death, "dead")] * bool(death < END)
        found += [(subject, t, state, age, float(t >= start)) for t, state in own]
    frame = pd.DataFrame(found, columns=["subject", "time", "state", "age0", "exposed"])
    return study(frame, "age0 + exposed", missing="keep")


def watched(seed, size, wrong=False):
    ages, onset, death = lives(np.random.default_rng(seed), size, wrong)
    end = np.minimum(END, 91 - ages)
    first = pd.DataFrame({"subject": range(size), "time": 0.0, "state": "well", "age0": ages})
    last = np.where(death < end, "dead", np.where(onset < end, "ill", "well"))
    parts = [
        first,
        first.assign(time=onset, state="ill")[onset < end],
        first.assign(time=np.minimum(death, end), state=last),
    ]
    return study(pd.concat(parts).assign(kind="continuous"), exact=(), obstype="kind")


def bounds_on_events(seed, size, wrong=False):
    """Only the last visit without the illness and the first with it are kept."""
    frame = rows(seed, size, wrong, lambda _, age, t, __: 4.0 if age + t < 78 else 2.0)
    times = frame.pivot_table("time", "subject", "state", ["min", "max"])
    last = frame.groupby("subject").last()
    people = last.assign(
        left=times["max", "well"], right=times["min", "ill"], died=last["state"] == "dead"
    )
    schemes = {
        "ill": {"left": "left", "right": "right"},
        "dead": {"time": "time", "status": "died"},
    }
    events = ms.Events(
        dict.fromkeys(schemes, ms.Exponential("age0")), ["dead"], effects={"dead": "ill"}
    )
    return (
        events,
        ms.Panel.from_events(people.drop(columns="state"), schemes, terminal=["dead"]),
        {},
    )


STUDIES = {
    "every two years": regular,
    "by age": by_age,
    "by risk group, irregular": by_risk_group,
    "more often once ill": more_often_once_ill,
    "leaving once ill": leaving_once_ill,
    "follow-up ends by age": ending_by_age,
    "deaths found at visits": deaths_found_at_visits,
    "state sets": state_sets,
    "delayed entry, age scale": delayed_entry,
    "misread states": misread_states,
    "misread absorbing state": misread_final_state,
    "covariate changes between visits": changing_covariate,
    "watched throughout": watched,
    "bounds on events": bounds_on_events,
}


def fitted(name, seed, size, wrong=False):
    transitions, panel, options = STUDIES[name](seed, size, wrong)
    return ms.Model(transitions, panel, **options).fit_ml(starts=1, progressbar=False)
