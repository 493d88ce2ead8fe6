import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

SCHEMES = {"ill": {"left": "l", "right": "r"}, "death": {"time": "t", "status": "died"}}
FRAME = pd.DataFrame(
    {"id": ["p", "q"], "l": [1, 2], "r": [2, np.nan], "t": [3, 4], "died": [1, 0], "age": [7, 8]}
)
FAMILIES = dict.fromkeys(SCHEMES, ms.Exponential())


def panel_of(schemes=SCHEMES, options=None, **changes):
    options = {"terminal": ["death"], "subject": "id", **(options or {})}
    return ms.Panel.from_events(FRAME.assign(**changes), schemes, **options)


def test_the_rows_show_what_is_known_at_each_time():
    rows = panel_of().frame[["id", "time", "state", "age"]].to_numpy().tolist()
    assert rows == [
        *(["p", time, state, 7] for time, state in enumerate(["none", "none", "ill", "death"])),
        *(["q", *row, 8] for row in [(0, "none"), (2, "none"), (4, "ill?")]),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id": ["p", "p"]}, "'p' has several rows"),
        ({"r": [0.5, np.nan]}, r"'p' \(row 0\) has bounds on 'ill' in the wrong order"),
        ({"t": [0.5, 4]}, "'p'.* had 'ill' after 'death'"),
        ({"died": [1, 2]}, "'q'.* not 0 .* or 1"),
        ({"t": [np.nan, 4]}, "'p'.* had 'death', but no time"),
        ({"l": [1, np.nan]}, "'q'.* has no time for 'ill'"),
        ({"l": [-1, 2]}, "'p'.* before its origin"),
        ({"l": [3, 2], "r": [4, np.nan]}, "'p'.* had 'ill' after 'death'"),
    ],
)
def test_a_bad_row_is_named(changes, message):
    with pytest.raises(ms.DataError, match=message):
        panel_of(**changes)


@pytest.mark.parametrize(
    ("schemes", "options", "message"),
    [
        (SCHEMES, {"entry": 3.5}, "'p'.* at or before entry"),
        (SCHEMES, {"terminal": ["dead"]}, "Did you mean 'death'"),
        ({**SCHEMES, "ill": {"left": "l"}}, {}, "needs a dictionary of columns"),
        ({**SCHEMES, "a+b": {"time": "t"}}, {}, "States are named by joining"),
    ],
)
def test_a_bad_option_is_explained(schemes, options, message):
    with pytest.raises(ms.DataError, match=message):
        panel_of(schemes, options)


def test_exact_until_a_date_is_censoring_at_that_date():
    schemes = {**SCHEMES, "ill": {"time": "when", "until": "l"}}
    panels = panel_of(schemes, when=[0.5, np.nan]), panel_of(l=[0.5, 2], r=[0.5, np.nan])
    first, second = (ms.Model(ms.Events(FAMILIES, ["death"]), p).loglik([-1, -2]) for p in panels)
    assert first == second == pytest.approx(-1 - 2.5 * np.exp(-1) - 2 - 7 * np.exp(-2))


def test_states_and_shared_coefficients_are_named_by_the_events():
    families = {"a": ms.Exponential(), "b": ms.Exponential(), "end": ms.Exponential()}
    events = ms.Events(families, ["end"], effects={"end": "a * b", "b": "a"})
    frame = pd.DataFrame({"subject": 1, "time": [0, 1], "state": ["none", "a+b"]})
    assert len(events) == 8
    assert ms.Model(events, ms.Panel(frame)).coefficients == [
        *(f"none->{event}.log_rate[Intercept]" for event in families),
        "a->a+b.log_hr[a]",
        "a->end.log_hr[a]",
        "b->end.log_hr[b]",
        "a+b->end.log_hr[a:b]",
    ]


@pytest.mark.parametrize(
    ("terminal", "effects", "error", "message"),
    [
        (["death"], {"dead": "ill"}, ms.ModelError, "Did you mean 'death'"),
        (["death"], {"ill": "death"}, ms.ModelError, "'death' cannot happen before 'ill'"),
        (["death"], {"death": "np.log(ill_time)"}, ms.ModelError, "linearly"),
        ([], {}, ms.DataError, "give the same to from_events and to the model"),
    ],
)
def test_a_bad_specification_is_explained(terminal, effects, error, message):
    with pytest.raises(error, match=message):
        ms.Model(ms.Events(FAMILIES, terminal, effects=effects), panel_of())


def test_too_many_events_are_refused_at_once():
    with pytest.raises(ms.ModelError, match="1,073,741,824 states; the limit is 128"):
        ms.Events({f"e{i}": ms.Exponential() for i in range(30)})
