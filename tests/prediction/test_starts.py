"""Predictions where origins differ by subject, and where covariates advance or change."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import pymc_ms as ms

from support import frame_of

AGES = np.array([40.0, 55.5, 62.0, 79.0])
PEOPLE = frame_of(
    *([(age, "alive", age), (age + 2 + i, "alive", age)] for i, age in enumerate(AGES)),
    columns=("time", "state", "entry"),
)
EDGE = ("alive", "dead")


def close(found, wanted, rtol=1e-5):
    np.testing.assert_allclose(np.squeeze(found.estimate), wanted, rtol=rtol)


def on_ages(family, values=(), frame=PEOPLE, **options):
    panel = ms.Panel(frame, exact=["dead"], origin="entry", **options)
    return ms.Model({EDGE: family}, panel).at(values)


def gompertz(start, end):
    return np.exp(-1e-3 * (np.exp(0.08 * end) - np.exp(0.08 * start)))


GOMPERTZ = ms.Gompertz(8e-5, 0.08, clock="forward")


def test_the_average_starts_each_subject_at_its_own_origin():
    close(on_ages(ms.Exponential(0.1)).survival([81]), np.exp(-0.1 * (81 - AGES)).mean())
    close(on_ages(ms.Weibull(2, 9.0)).survival([81]), np.exp(-(((81 - AGES) / 9) ** 2)).mean())
    fit = on_ages(GOMPERTZ)
    close(fit.survival([81]), gompertz(AGES, 81).mean())
    close(fit.survival([0, 5], since_start=True), [1, gompertz(AGES, AGES + 5).mean()])
    close(fit.survival([5], start=70, since_start=True), gompertz(70, 75))

    def years(ends):
        return np.mean(
            [quad(lambda t, a=a: gompertz(a, t), a, e)[0] for a, e in zip(AGES, ends, strict=True)]
        )

    close(fit.time_until("dead", [90, np.inf]), [years([90] * 4), years([160] * 4)])
    close(fit.time_until("dead", 5, since_start=True), years(AGES + 5))
    close(fit.sojourn(5).sel(statistic="mean"), years(AGES + 5))
    matrix = fit.transition_probability(1, [3], since_start=True).sel(from_state="alive")
    close(matrix.sel(to_state="alive"), gompertz(AGES + 1, AGES + 3).mean())


def test_weights_count_in_the_average():
    fit = on_ages(GOMPERTZ, frame=PEOPLE.assign(n=PEOPLE["subject"]), weights="n")
    close(fit.survival([81]), np.average(gompertz(AGES, 81), weights=range(4)))


def test_a_time_before_the_origins_says_what_was_taken():
    fit = on_ages(ms.Exponential(0.1))
    with pytest.warns(ms.FitWarning, match="before 2 of the subjects' origins.*first state"):
        close(fit.survival([60]), np.exp(-0.1 * np.maximum(60 - AGES, 0)).mean())
    with pytest.warns(ms.FitWarning, match="taken to count from each subject's own origin"):
        close(fit.survival([5]), np.exp(-0.5))


def test_a_profile_with_no_start_says_what_was_taken():
    with pytest.warns(ms.FitWarning, match="range from 40 to 79.*first state at 40.*start="):
        close(on_ages(GOMPERTZ).survival([81], {"x": [0]}), gompertz(40, 81))
    fit = on_ages(ms.Exponential(0.1))
    with pytest.warns(ms.FitWarning, match="first state at 0"):
        close(fit.survival([5], {"x": [0]}), np.exp(-0.5))
    close(fit.survival([5], {"x": [0]}, since_start=True), np.exp(-0.5))
    close(fit.sojourn(None, {"x": [0]}).sel(statistic="mean"), 10)
    close(on_ages(GOMPERTZ).hazard([50], {"x": [0]}), 8e-5 * np.exp(4))


#: Follow-up counts from 0, and age advances with it.
VISITS = frame_of(
    *([(t, "well", age + t) for t in (0, 1.1, 2.7 + i)] for i, age in enumerate(AGES)),
    columns=("time", "state", "age"),
)


def ageing(family, values, later=None):
    transitions = {("well", "ill"): family} | ({("ill", "dead"): later} if later else {})
    return ms.Model(transitions, ms.Panel(VISITS)).at(values)


def test_current_age_grows_in_every_prediction():
    fit, at_60 = ageing(ms.Exponential("age"), [np.log(8e-5), 0.08]), {"age": [60]}
    expectancy = quad(lambda t: gompertz(60, t), 60, 160)[0]
    close(fit.time_until("ill", [200, np.inf], at_60), [expectancy] * 2)
    close(fit.sojourn(None, at_60).sel(statistic="mean"), expectancy)
    median = np.log(np.log(2) / 1e-3 + np.exp(4.8)) / 0.08 - 60
    close(fit.sojourn(None, at_60).sel(statistic="50%"), median)
    close(fit.survival([30, 0, 10], at_60), gompertz(60, np.array([90, 60, 70])))
    close(fit.survival([10]), gompertz(AGES, AGES + 10).mean())
    close(fit.survival([10], start=4), gompertz(AGES + 4, AGES + 10).mean())
    close(fit.first_passage([10], at_60), [1, 1 - gompertz(60, 70)])
    close(fit.hazard([10], at_60), 8e-5 * np.exp(5.6))
    close(fit.cumulative_hazard([10], at_60), -np.log(gompertz(60, 70)))
    close(fit.sojourn_density([10], at_60), 8e-5 * np.exp(5.6) * gompertz(60, 70))
    close(fit.next_state(at_60, horizon=10), [[0, 1 - gompertz(60, 70)], [0, 0]])
    matrix = fit.transition_probability(3, [13], at_60).sel(from_state="well", to_state="well")
    close(matrix, gompertz(60, 70))
    ends = VISITS.groupby("subject").last()
    close(
        fit.predict(ms.Panel(VISITS), [20]).sel(state="well"),
        gompertz(ends["age"], ends["age"] + 20 - ends["time"]),
    )


def test_advance_overrides_what_was_found():
    fit, at_60 = ageing(ms.Exponential("age"), [np.log(8e-5), 0.08]), {"age": [60]}
    close(fit.survival([10], at_60, advance={}), np.exp(-8e-4 * np.exp(4.8)))
    close(fit.survival([10], at_60, advance={"age": 2}), gompertz(60, 80) ** 0.5)
    with pytest.raises(ms.ModelError, match="'agee' in advance=.*Did you mean 'age'"):
        fit.survival([10], advance={"agee": 1})


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("I(1.0 * (age > 66.3))", lambda age: age > 66.3),
        ("np.maximum(age - 66.3, 0)", lambda age: max(age - 66.3, 0)),
        ("np.log(age)", np.log),
    ],
)
def test_any_term_in_any_parameter_of_a_semi_markov_model(formula, term):
    """The second stay's scale shrinks with age, so it matters when that was entered."""
    fit = ageing(ms.Weibull(0.7, 6.0), [1.5, -0.2], ms.Weibull(2.0, formula))

    def staying(entry, end):
        def hazard(t):
            return 2 * (t - entry) * np.exp(-2 * (1.5 - 0.2 * term(60 + t)))

        return np.exp(-quad(hazard, entry, end, points=[6.3] if entry < 6.3 < end else None)[0])

    def ill(before, end):  # by the probability of having fallen ill
        top, kink = -np.expm1(-((np.array([before, 6.3]) / 6) ** 0.7))
        points = [kink] if kink < top else None
        return quad(
            lambda u: staying(6 * (-np.log1p(-u)) ** (1 / 0.7), end), 0, top, points=points
        )[0]

    close(fit.occupancy([8], {"age": [60]}).sel(state="ill"), ill(8, 8))
    matrix = fit.transition_probability(5, [8], {"age": [65]}).sel(from_state="ill")
    close(matrix.sel(to_state="ill"), ill(5, 8) / ill(5, 5), 3e-5)


def test_a_spline_is_held_at_its_last_knot():
    fit = ageing(ms.Exponential("bs(age, df=1, degree=1)"), [-3, 1])
    low, high = 40, 80.1
    with pytest.warns(ms.FitWarning, match="no value above 80.1, so it is held"):
        close(fit.hazard([10, 50], {"age": [60]}), np.exp([-3 + (70 - low) / (high - low), -2]))


def test_a_profile_whose_age_is_not_its_start():
    fit = on_ages(ms.Exponential("time"), [np.log(8e-5), 0.08])
    close(fit.survival([70], {"x": [0]}, start=60), gompertz(60, 70))
    with pytest.warns(ms.FitWarning, match="is 50 at 50.*A profile has 60"):
        close(fit.survival([60], {"time": [60]}, start=50), gompertz(60, 70))


def test_the_average_does_not_use_a_placeholder_silently():
    frame = pd.DataFrame(
        {"subject": [1, 1, 1, 2, 2, 2], "time": [0, 1, 3, 0, 2, 3], "state": [0, 1, 2] * 2}
    )
    transitions = {(0, 1): ms.Exponential(1.0), (1, 2): ms.Exponential("onset")}
    panel = ms.Panel(frame.assign(onset=[0, 61, 61, 0, 72, 72]), obstype="continuous")
    fit = ms.Model(transitions, panel).at([-1, 0.01])
    with pytest.warns(ms.FitWarning, match="'onset' changes during the follow-up of 2 subjects"):
        fit.survival([3])
    close(fit.time_until(2, np.inf, {"onset": [100]}), 2)


@pytest.mark.parametrize("digits", [0, 1, 12])
def test_a_slip_or_a_carried_value_does_not_hide_that_age_advances(digits):
    rng = np.random.default_rng(digits)
    times = np.cumsum(np.pad(rng.uniform(1.5, 3, (30, 3)), ((0, 0), (1, 0))), axis=1)
    ages = (rng.uniform(50, 80, (30, 1)) + times).round(digits).ravel()
    ages[[5, 42]] = ages[5] + 10, ages[41] - 5 * (digits == 0)
    frame = pd.DataFrame({"subject": np.arange(30).repeat(4), "time": times.ravel(), "state": 0})
    with pytest.warns(ms.DataWarning, match="'age' advances with time, by 1 .* in row 5, 42 "):
        model = ms.Model({(0, 1): ms.Exponential("age")}, ms.Panel(frame.assign(age=ages)))
    close(model.at([np.log(8e-5), 0.08]).survival([10], {"age": [60]}), gompertz(60, 70))


def test_a_growing_hazard_after_the_destination_is_chosen():
    transitions = {("well", "ill"): ms.Exponential("age"), ("well", "dead"): ms.Exponential(0.1)}
    options = {"branching": {"well": {"ill": 0.5}}, "advance": True}
    fit = ms.Model(transitions, ms.Panel(VISITS), **options).at([np.log(8e-5), 0.08])
    close(fit.survival([20], {"age": [60]}), (gompertz(60, 80) + np.exp(-2)) / 2)
    close(fit.survival([20]), (gompertz(AGES, AGES + 20).mean() + np.exp(-2)) / 2)
    expectancy = quad(lambda t: gompertz(60, t), 60, 160)[0]
    close(fit.time_until(["ill", "dead"], np.inf, {"age": [60]}), (expectancy + 10) / 2)
    with pytest.raises(ms.ModelError, match="grow as they do in the data"):
        fit.survival([20], advance={"age": 2})


def seen_at(visits, size=300):
    ages = np.random.default_rng(1).uniform(50, 80, (size, 1)) + visits
    subjects, times = np.arange(size).repeat(len(visits)), np.tile(visits, size)
    return pd.DataFrame({"subject": subjects, "time": times, "state": 0, "age": ages.ravel()})


def by_age(frame, formula="age", values=(), **options):
    model = ms.Model({(0, 1): ms.Exponential(formula)}, ms.Panel(frame, **options))
    return model.at([np.log(8e-5), 0.08, *values])


@pytest.mark.parametrize("visits", [[0, 0.5, 1], [0, 1.2], [0, 0.5, 1, 1.5], [0, 0.3], [0, 2.4]])
@pytest.mark.parametrize("year", [1, 365.25])
def test_age_in_whole_years_with_a_short_follow_up(visits, year):
    frame = seen_at(visits).assign(
        age=lambda f: np.floor(f["age"]), time=lambda f: year * f["time"]
    )
    close(by_age(frame).hazard([10 * year], {"age": [60]}), 8e-5 * np.exp(5.6))


def test_ages_that_were_carried_forward_still_advance():
    frame = seen_at([0, 2, 4, 6])
    frame.loc[(frame["time"] > 0) & (np.random.default_rng(2).random(1200) < 0.4), "age"] = np.nan
    with pytest.warns(ms.DataWarning, match="Carried"):
        fit = by_age(frame, missing="carry")
    close(fit.survival([10], {"age": [60]}), gompertz(60, 70))


def test_a_column_that_was_computed_from_age():
    fit = by_age(seen_at([0, 2, 4]).eval("men = age * (subject % 2)"), "age + men", [0.01])
    with pytest.warns(ms.FitWarning, match="'men' moves steadily with time.*holds it still"):
        fit.survival([10], {"age": [60], "men": [60]})
    found = fit.survival([10], {"age": [60], "men": [60]}, advance={"age": 1, "men": 0})
    close(found, gompertz(60, 70) ** np.exp(0.6))


def test_a_copy_of_the_age_scale_says_when_a_profile_starts():
    fit = by_age(seen_at([0, 2, 4]).eval("time = age"), origin=0)
    with pytest.warns(ms.FitWarning, match="A profile has 60.*start= that goes with it"):
        fit.survival([70], {"age": [60]}, start=0)


def test_the_rank_of_age():
    frame = seen_at([0, 2, 4])
    fit = by_age(frame, "age.rank(pct=True)")
    ages = np.sort(frame.query("time < 4")["age"])
    lags = np.linspace(0, 40, 400_001)
    hazards = 8e-5 * np.exp(0.08 * np.interp(60 + lags, ages, np.arange(1, 601) / 600))
    years = np.trapezoid(np.exp(-np.cumsum(hazards) * 1e-4), lags)
    close(fit.time_until(1, 40, {"age": [60]}), years)
