"""Events that share a time, and the words for what ended follow-up."""

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

EVENTS = {name: {"time": f"{name}_at", "status": f"{name}_seen"} for name in ("a", "b", "end")}


def test_ties_give_the_likelihood_of_the_same_stays():
    rng, people, stays = np.random.default_rng(0), [], []
    for subject in range(150):
        end, died = rng.integers(1, 4), rng.random() < 0.7
        times = {name: rng.integers(1, 6) for name in "ab"}
        person, start, state = {"end_at": end, "end_seen": died}, 0, "none"
        for name in sorted(times, key=times.get):
            person |= {f"{name}_at": min(times[name], end), f"{name}_seen": times[name] <= end}
            if times[name] <= end:
                stays.append(
                    (subject, start, times[name], state, name if state == "none" else "a+b")
                )
                start, state = times[name], stays[-1][-1]
        stays.append((subject, start, end, state, "end" if died else None))
        people.append(person)
    stays = pd.DataFrame(stays, columns=["subject", "start", "stop", "from", "to"])
    with pytest.warns(ms.DataWarning, match="same instant.*0.333333 apart"):
        wide = ms.Panel.from_events(pd.DataFrame(people), EVENTS, terminal=["end"])
    with pytest.warns(ms.DataWarning, match="length of 0.333333"):
        long = ms.Panel.from_intervals(stays)
    events = ms.Events(dict.fromkeys(EVENTS, ms.Exponential()), ["end"], effects={"end": "a + b"})
    ours, theirs = (
        ms.Model(events, panel).loglik([-1, -2, -1.5, 0.5, 1], pointwise=True)
        for panel in (wide, long)
    )
    np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    ("times", "entry", "rows"),
    [
        ([0, 0, 2], 0, [(0, "a+b"), (2, "end")]),
        ([1, 1, 2], 1, [(0, "none"), (0.5, "a"), (1, "a+b"), (2, "end")]),
        ([1, 2, 2], 2, [(0, "none"), (1, "a"), (2, "a+b"), (2.5, "end")]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*same instant")
def test_ties_at_the_start_of_follow_up(times, entry, rows):
    person = pd.DataFrame([times], columns=list(EVENTS))
    events = {name: {"time": name} for name in EVENTS}
    panel = ms.Panel.from_events(person, events, terminal=["end"], entry=entry)
    assert list(zip(panel.frame["time"], panel.frame["state"], strict=True)) == rows


def last_states(status, **codes):
    people = pd.DataFrame({"t": [1, 2, 3], "s": status})
    events = {name: {"time": "t", "status": "s", **code} for name, code in codes.items()}
    frame = ms.Panel.from_events(people, events, terminal=list(events)).frame
    return list(frame.groupby("subject")["state"].last())


@pytest.mark.parametrize(
    "status",
    [
        ["censor", "death", "censor"],
        ["Alive", "Dead", "alive"],
        ["no", "yes", "no"],
        ["0", "1", "0"],
        pd.Categorical(["(censored)", "cardiac", "(censored)"]),
    ],
)
def test_words_for_one_event(status):
    assert last_states(status, death={}) == ["none", "death", "none"]


def test_competing_events_by_name_or_by_code():
    right = ["none", "pcm", "death"]
    assert last_states(pd.Categorical(["censor", "pcm", "death"]), pcm={}, death={}) == right
    assert last_states([0, 1, 2], pcm={"code": 1}, death={"code": [2]}) == right
    for status in ([0, 1, 2], ["censor", "progressed", "death"]):
        with pytest.raises(ms.DataError, match="Add 'code' to 'pcm'"):
            last_states(status, pcm={}, death={})
    with pytest.warns(ms.DataWarning, match="never has the code 'daed'"):
        last_states(["alive", "dead", "dead"], death={"code": "daed"})


STAYS = pd.DataFrame(
    {
        "subject": [1, 1, 2],
        "start": [0, 2, 0],
        "stop": [2, 3, 4],
        "from": list("aba"),
        "to": ["b", None, "c"],
    }
)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"to": ["b", "censor", "c"]}, {}),
        ({"to": ["b", "censor", "c"]}, {"status": "to"}),
        ({"to": list("bcc"), "status": ["event", "Censored", "event"]}, {}),
        ({"to": list("bcc"), "status": ["b", "censor", "c"]}, {}),
        ({"from": ["a", None, "a"]}, {"missing": "keep"}),
    ],
)
def test_other_ways_to_write_the_same_stays(changes, options):
    panel = ms.Panel.from_intervals(STAYS.assign(**changes), **options)
    pd.testing.assert_frame_equal(panel.frame, ms.Panel.from_intervals(STAYS).frame)


def test_a_vital_status_does_not_censor_another_move():
    with pytest.raises(ms.DataError, match=r"'alive' \(row 0\)"):
        ms.Panel.from_intervals(STAYS.assign(status=["alive", "alive", "dead"]))


def test_dropping_a_stay_never_loses_its_move():
    with pytest.warns(ms.DataWarning, match="Dropped 1 row in which 'stop' is missing"):
        panel = ms.Panel.from_intervals(STAYS.assign(stop=[2, None, 4]), missing="drop")
    assert list(panel.frame["state"]) == list("abac")
    with pytest.raises(ms.DataError, match="Row 2 lacks 'stop'.* would lose the move"):
        ms.Panel.from_intervals(STAYS.assign(stop=[2, 3, None]), missing="drop")
