"""An earlier fit as a prior: updating on two parts of the data equals pooling them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import pymc_ms as ms

from support import frame_of

EDGE, EDGES = (0, 1), [(0, 1), (0, 2)]
PROFILES = {"age": [45, 75], "site": ["B", "C"], "arm": [0, 1]}
RATE = "0->1.log_rate[Intercept]"


def cohort(size=3000, seed=0):
    """Two competing ends, seen exactly for up to five years. Simulated without the package."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "subject": range(size),
            "age": rng.uniform(40, 80, size),
            "site": rng.choice(list("ABC"), size),
            "arm": rng.integers(2, size=size),
        }
    )
    rate = 0.1 * np.exp(0.03 * (people["age"] - 60) + 0.3 * (people["site"] == "B"))
    times = rng.exponential(1 / rate.to_numpy(), (2, size))
    end = np.minimum(times.min(axis=0), 5)
    last = people.assign(time=end, state=np.where(end < 5, 1 + times.argmin(axis=0), 0))
    return pd.concat([people.assign(time=0.0, state=0), last], ignore_index=True)


ROWS = cohort()
HALF = ROWS["subject"] < 1500


def model(family, rows, unit=None, **options):
    factor = 12 if unit == "months" else 1
    time = (
        pd.to_timedelta(rows["time"] * 365.25, "D")
        if options.pop("dated", False)
        else rows["time"] * factor
    )
    panel = ms.Panel(rows.assign(time=time), exact=[1, 2], **({"time_unit": unit} if unit else {}))
    return ms.Model(dict.fromkeys(EDGES, family), panel, **options)


def assert_pooled(later, pooled, factor=1):
    """Predictions agree to a quarter of their standard deviation, and those to 10%."""
    ours, theirs = (
        fit.occupancy(np.array([1, 4]) * unit, PROFILES).summary(method="delta")
        for fit, unit in ((later, factor), (pooled, 1))
    )
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.25 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


YOUNG, NO_A = ROWS["age"] < 60, ~HALF & (ROWS["site"] != "A")
CODINGS = {
    "another mean": (ms.Exponential("center(age)"), None, YOUNG),
    "another scale": (ms.Weibull(scale="scale(age)"), None, YOUNG),
    "a Weibull's hazard ratio": (ms.Weibull(ph="center(age) + site"), None, YOUNG),
    "another reference": (ms.Exponential("age + site"), None, ~NO_A),
    "a new level": (ms.Exponential("age + site"), None, NO_A),
    "a rate for a ratio": (ms.Exponential("age + site"), ms.Exponential(ph="site + age"), HALF),
    "a scale for a ratio": (ms.Weibull(scale="age"), ms.Weibull(ph="age"), HALF),
    "orthogonal polynomials": (ms.Gompertz("poly(age, 2)"), None, HALF),
}


@pytest.mark.parametrize("name", CODINGS)
def test_other_codings(name):
    family, other, first = CODINGS[name]
    earlier = model(family, ROWS[first]).fit_ml(starts=1)
    later = model(other or family, ROWS[~first], priors={"*": earlier}).fit_map(starts=1)
    assert_pooled(later, model(other or family, ROWS).fit_ml(starts=1))


@pytest.mark.parametrize(
    ("in_years", "in_months"),
    [
        (ms.Weibull(ph="age + age:duration"),) * 2,
        (ms.Gompertz("age", clock="forward"),) * 2,
        (ms.LogNormal("age"),) * 2,
        (ms.Piecewise([2], ph="age"), ms.Piecewise([24], ph="age")),
    ],
)
def test_another_unit_of_time_from_a_file(in_years, in_months, tmp_path):
    model(in_years, ROWS[HALF], dated=True).fit_ml(starts=1).save(tmp_path / "fit.nc", data=False)
    later = model(in_months, ROWS[~HALF], "months", priors=ms.load(tmp_path / "fit.nc"))
    assert_pooled(later.fit_map(starts=1), model(in_years, ROWS).fit_ml(starts=1), 12)


def test_a_unit_that_was_not_stated_is_reported():
    earlier = model(ms.Exponential("age"), ROWS[HALF]).fit_ml()
    with pytest.warns(ms.FitWarning, match="those are taken as years"):
        later = model(ms.Exponential("age"), ROWS[~HALF], "months", priors=earlier)
    assert_pooled(later.fit_map(), model(ms.Exponential("age"), ROWS).fit_ml(), 12)


AGES = st.sampled_from(["age", "center(age)", "scale(age)", "I((age - 50) / 10)"])
SITES = st.sampled_from(["site", "C(site, contr.treatment('B'))", "C(site, contr.sum)"])
FAMILIES = [
    [ms.Exponential, lambda formula: ms.Exponential(ph=formula)],
    [lambda formula: ms.Weibull(scale=formula), lambda formula: ms.Weibull(ph=formula)],
    [lambda formula: ms.LogLogistic(scale=formula)],
    [ms.Gompertz],
]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.data())
def test_updating_equals_pooling_on_random_models(data):
    ways, is_first = (
        data.draw(st.sampled_from(FAMILIES)),
        ROWS["age"] < data.draw(st.floats(55, 65)),
    )
    old, new = (
        data.draw(st.sampled_from(ways))(f"{data.draw(AGES)} + {data.draw(SITES)}")
        for _ in range(2)
    )
    unit = data.draw(st.sampled_from(["years", "months"]))
    earlier = model(old, ROWS[is_first], "years").fit_ml(starts=1)
    later = model(new, ROWS[~is_first], unit, priors={"*": earlier}).fit_map(starts=1)
    assert_pooled(later, model(new, ROWS).fit_ml(starts=1), 12 if unit == "months" else 1)


def test_ties():
    family, tie = ms.Exponential("age"), [["*[age]"]]
    pooled = model(family, ROWS, tie=tie).fit_ml()
    reverse = [["0->2.log_rate[age]", "0->1.log_rate[age]"]]
    for earlier_tie in (None, reverse):
        earlier = model(family, ROWS[HALF], tie=earlier_tie).fit_ml()
        assert_pooled(model(family, ROWS[~HALF], tie=tie, priors=earlier).fit_map(), pooled)
    with pytest.warns(ms.FitWarning, match="speaks only of their mean"):
        prior = model(family, ROWS[~HALF], priors=earlier).sample_prior(200, seed=1)
    mean = prior.estimates.filter(like="[age]").mean()
    assert mean == pytest.approx(earlier.estimates["0->2.log_rate[age]"], abs=0.002)


def test_some_coefficients_keep_their_marginal():
    family = ms.Weibull(ph="age + site")
    earlier = model(family, ROWS[HALF]).fit_ml(starts=1)
    for key in ("*[age]", "*[Intercept]"):
        names = earlier.estimates.filter(like=key[1:]).index
        joint = model(family, ROWS[~HALF], priors={key: earlier})._priors.joint
        np.testing.assert_allclose(joint.mean, earlier.estimates[names], rtol=1e-5)
        np.testing.assert_allclose(joint.covariance, earlier.cov.loc[names, names], 1e-3, 1e-9)


@pytest.mark.parametrize("family", [ms.Exponential, ms.Weibull])
@pytest.mark.parametrize("own", [{}, {"*[age]": ms.between(0.9, 1.1)}])
def test_an_added_covariate_keeps_its_effect(family, own):
    earlier = model(family(), ROWS[HALF]).fit_ml(starts=1)
    with pytest.warns(ms.FitWarning, match="speak of the average subject"):
        later = model(family(ph="age"), ROWS[~HALF], priors={"*": earlier} | own)
    fit, alone = later.fit_map(starts=1), model(family(ph="age"), ROWS[~HALF]).fit_ml(starts=1)
    table = alone.summary().filter(like="[age]", axis=0)
    assert ((fit.estimates[table.index] - table["estimate"]).abs() < table["sd"]).all()
    sd = [f.survival(4, {"age": 60}).summary(method="delta")["sd"][0] for f in (fit, alone)]
    assert sd[0] / sd[1] == pytest.approx(0.5**0.5, abs=0.07)


def test_historical_controls_speak_of_the_control_arm():
    controls = ROWS[HALF & (ROWS["arm"] == 0)]
    later = model(
        ms.Exponential("arm"), ROWS[~HALF], priors=model(ms.Exponential(), controls).fit_ml()
    )
    pooled = model(ms.Exponential("arm"), pd.concat([controls, ROWS[~HALF]])).fit_ml()
    assert_pooled(later.fit_map(), pooled)


def test_a_dropped_covariate_is_averaged_over():
    earlier = model(ms.Exponential("age"), ROWS[HALF]).fit_ml()
    with pytest.warns(ms.FitWarning, match="has no place in this model"):
        later = model(ms.Exponential(), ROWS[~HALF], priors=earlier)
    wanted = earlier.estimates.iloc[:2] @ [1, ROWS[~HALF]["age"].mean()]
    assert later.sample_prior(500, seed=1).estimates[RATE] == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(
    ("family", "other", "message"),
    [
        (ms.Gamma(3), ms.Exponential(), r"Gamma\(shape=3.0\) there and Exponential\(\) here"),
        (ms.Piecewise([1]), ms.Piecewise([2]), r"cuts are \[1.0\] there and \[2.0\] here"),
        (ms.Weibull(), ms.Weibull(clock="forward"), "clock is 'reset' there"),
        (ms.Exponential("bs(age, df=5)"), None, "learnt other knots"),
        (ms.Exponential("I(age > age.median())"), None, "learnt other knots"),
        (ms.LogLogistic(), ms.LogLogistic(ph="age"), r"write the term with center\(\)"),
    ],
)
def test_what_has_no_exact_map_is_refused(family, other, message):
    first = HALF & (ROWS["age"] < 70)
    earlier = model(family, ROWS[first]).fit_map(starts=1)
    with pytest.raises(ms.ModelError, match=message):
        model(other or family, ROWS[~first], priors=earlier)


def test_hazard_ratios_carry_over_to_another_family_and_a_spline_is_reported():
    earlier = model(ms.Gompertz(ph="age"), ROWS[HALF]).fit_ml(starts=1)
    family, wanted = ms.PSpline(5, smoothing=9.0, ph="age"), earlier.estimates.filter(like="[age]")
    joint = model(family, ROWS[~HALF], priors={"*[age]": earlier})._priors.joint
    np.testing.assert_allclose(joint.mean, wanted, rtol=1e-6)
    with pytest.warns(ms.FitWarning, match="'0->1.spline'.* is not carried over"):
        model(family, ROWS[~HALF], priors=earlier)


def test_given_values_are_no_prior():
    plain = model(ms.Exponential(), ROWS[HALF])
    with pytest.raises(ms.ModelError, match="no uncertainty"):
        model(ms.Exponential(), ROWS[~HALF], priors=plain.at([-2, -2]))


def deaths(events, time, **options):
    """A constant hazard, with so many events in so much time."""
    panel = ms.Panel(frame_of(*[[(0, 0), (time / events, 1)]] * events), exact=[1])
    return ms.Model({EDGE: ms.Exponential()}, panel, **options)


def test_a_power_prior():
    earlier = deaths(400, 400).fit_ml()
    fit = deaths(100, 100, priors=ms.borrow(earlier, weight=0.25)).fit_map()
    assert fit.summary()["sd"].item() == pytest.approx(200**-0.5, rel=1e-3)
    assert fit.borrowing().loc["*", ["posterior_weight", "events"]].tolist() == pytest.approx(
        [1, 100]
    )
    assert "100 events' worth" in repr(fit)


def test_a_conflict_is_flagged():
    later = deaths(100, 60, priors=deaths(400, 400).fit_ml())
    with pytest.warns(ms.FitWarning, match="data conflict"):
        table = later.fit_map().borrowing()
    z = np.log(100 / 60) / np.sqrt(1 / 100 + 1 / 400)
    assert stats.norm.isf(table["p_value"].item() / 2) == pytest.approx(z, rel=0.15)


def exact_mixture(events, time):
    """The posterior weight of N(0, 1/400), and the posterior mean, against the default prior."""
    grid = np.linspace(-2, 2, 4001)
    likelihood = np.exp(events * (grid + 1) - time * np.exp(grid))
    parts = [
        0.7 * stats.norm.pdf(grid, 0, 0.05) * likelihood,
        0.3 * stats.norm.pdf(grid, np.log(events / time), 2) * likelihood,
    ]
    masses = [integrate.simpson(part) for part in parts]
    return masses[0] / sum(masses), integrate.simpson(grid * sum(parts)) / sum(masses)


@pytest.mark.filterwarnings("ignore:The data conflict")
@pytest.mark.parametrize("time", [100, 72, 40])
def test_a_robust_mixture(time, tmp_path):
    later = deaths(100, time, priors=ms.borrow(deaths(400, 400).fit_ml(), robust=0.3))
    later.fit_map().save(tmp_path / "fit.nc")
    fit, (weight, mean) = ms.load(tmp_path / "fit.nc"), exact_mixture(100, time)
    assert fit.borrowing()["posterior_weight"].item() == pytest.approx(weight, abs=0.01)
    assert fit.borrowing()["conflict"].item() == (time == 40)
    assert float(fit.idata.posterior["0->1.log_rate"].mean()) == pytest.approx(mean, abs=0.02)
    draws = fit.idata.prior["0->1.log_rate"]
    assert float((abs(draws) < 0.2).mean()) == pytest.approx(0.72, abs=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data conflict")
def test_a_robust_mixture_under_nuts():
    later = deaths(100, 72, priors=ms.borrow(deaths(400, 400).fit_ml(), robust=0.3))
    fit, (weight, mean) = later.sample(random_seed=1, progressbar=False), exact_mixture(100, 72)
    assert fit.borrowing()["posterior_weight"].item() == pytest.approx(weight, abs=0.04)
    assert fit.estimates.item() == pytest.approx(mean, abs=0.015)


@pytest.mark.slow
def test_nuts_takes_the_same_prior_as_the_search():
    family = ms.Weibull(ph="center(age)")
    earlier = model(family, ROWS[YOUNG]).fit_ml(starts=1)
    later = model(family, ROWS[~YOUNG], priors=earlier)
    posterior, mode = later.sample(random_seed=1, progressbar=False), later.fit_map(starts=1)
    sd = mode.summary()["sd"]
    assert ((posterior.estimates - mode.estimates).abs() < 0.2 * sd).all()
    np.testing.assert_allclose(posterior.summary()["sd"], sd, rtol=0.08)
    assert not posterior.borrowing()["conflict"].item()
