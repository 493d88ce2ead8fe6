from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import interpolate, special, stats
from scipy.integrate import quad

import pymc_ms as ms

from support import assert_gradient, frame_of

TIMES = np.array([1e-9, 1e-3, 0.3, 1.0, 2.0, 7.0, 40.0])
PANEL = ms.Panel(
    frame_of(*([(0, "a"), (time, state)] for state in "ab" for time in TIMES)), exact=["b"]
)


def gen_weibull(t, shape=1.7, scale=2.0, theta=3.0):
    base = 1 + (t / scale) ** shape
    log_survival = 1 - base ** (1 / theta)
    hazard = base ** (1 / theta - 1) / theta * shape / scale * (t / scale) ** (shape - 1)
    return np.r_[log_survival, log_survival + np.log(hazard)]


def gompertz(t, rate, slope):
    log_survival = -rate * np.expm1(slope * t) / slope
    return np.r_[log_survival, log_survival + np.log(rate) + slope * t]


def from_scipy(law):
    return np.r_[law.logsf(TIMES), law.logpdf(TIMES)]


def gamma_process(rate, threshold):
    """The density is a derivative by the shape, which is an integral of log x."""

    def log_density(a):
        sign, (low, high) = (
            (1, (threshold, np.inf)) if a < max(threshold, 1) else (-1, (0, threshold))
        )
        peak = (a - 1) * np.log(threshold) - threshold

        def integrand(x):
            return (np.log(x) - special.digamma(a)) * np.exp((a - 1) * np.log(x) - x - peak)

        area = quad(integrand, low, high, epsabs=0, epsrel=1e-13, limit=200)[0]
        return np.log(sign * area * rate) + peak - special.gammaln(a)

    a = rate * TIMES
    return np.r_[stats.gamma(a).logcdf(threshold), [log_density(shape) for shape in a]]


def piecewise(rates):
    exposure = np.clip(TIMES[:, None] - [0, 0.3, 5], 0, [0.3, 4.7, np.inf])
    return np.r_[-exposure @ rates, np.log(rates)[[0, 0, 0, 1, 1, 2, 2]] - exposure @ rates]


def spline(alpha, low, high):
    knots = low + (high - low) * np.arange(-3, len(alpha) + 1) / (len(alpha) - 3)
    curve = interpolate.BSpline(knots, alpha, 3)

    def hazard(t):
        return np.exp(curve(np.clip(t, low, high)))

    areas = [
        quad(hazard, 0, t, points=knots[(knots > 0) & (knots < t)], epsabs=1e-14)[0] for t in TIMES
    ]
    return np.r_[-np.array(areas), np.log(hazard(TIMES)) - areas]


def custom_weibull():
    return ms.Custom(lambda t, k, s: (t / s) ** k, positive=["k", "s"], k="1", s="1")


def from_dist(dist, *positive, **others):
    return partial(ms.Custom.from_dist, dist, positive, **others, **dict.fromkeys(positive, "1"))


ALPHA = np.array([-1.0, 0.3, -2.0, -1.5, 0.5, -3.0, -1.0])
CASES = [
    *(
        (ms.LogNormal, [mu, np.log(sigma)], from_scipy(stats.lognorm(sigma, scale=np.exp(mu))))
        for mu, sigma in [(0.5, 1.5), (1.0, 0.1), (-8.0, 0.4)]
    ),
    (ms.LogLogistic, np.log([0.4, 2.0]), from_scipy(stats.fisk(0.4, scale=2))),
    (ms.LogLogistic, np.log([3.0, 9.0]), from_scipy(stats.fisk(3, scale=9))),
    *(
        (ms.GammaProcess, np.log([rate, threshold]), gamma_process(rate, threshold))
        for rate, threshold in [(0.7, 0.2), (1.1, 2.5), (3.0, 40.0)]
    ),
    (partial(ms.Piecewise, [0.3, 5]), np.log([0.2, 3, 0.5]), piecewise(np.array([0.2, 0.6, 0.1]))),
    (partial(ms.PSpline, 7, smoothing=1), ALPHA, spline(ALPHA, 0, 40)),
    (partial(ms.PSpline, 7, smoothing=1, bounds=(0.5, 8)), ALPHA, spline(ALPHA, 0.5, 8)),
    (custom_weibull, np.log([0.3, 2.0]), from_scipy(stats.weibull_min(0.3, scale=2))),
    (
        from_dist(pm.LogNormal, "sigma", mu="1"),
        [0.5, 0.4],
        from_scipy(stats.lognorm(np.exp(0.4), scale=np.exp(0.5))),
    ),
    (
        from_dist(pm.Weibull, "alpha", "beta"),
        np.log([1.5, 3]),
        from_scipy(stats.weibull_min(1.5, scale=3)),
    ),
    (ms.Exponential, np.log([0.7]), from_scipy(stats.expon(scale=1 / 0.7))),
    (ms.Weibull, np.log([0.3, 2.0]), from_scipy(stats.weibull_min(0.3, scale=2))),
    (ms.Weibull, np.log([3.0, 9.0]), from_scipy(stats.weibull_min(3, scale=9))),
    (ms.GenWeibull, np.log([1.7, 2.0, 3.0]), gen_weibull(TIMES)),
    (ms.GenWeibull, np.log([1.7, 2.0, 1.0]), from_scipy(stats.weibull_min(1.7, scale=2))),
    (ms.Gompertz, [np.log(0.2), 0.1], from_scipy(stats.gompertz(2, scale=10))),
    (ms.Gompertz, [np.log(0.2), 0.0], from_scipy(stats.expon(scale=5))),
    (ms.Gompertz, [np.log(0.2), -0.4], gompertz(TIMES, 0.2, -0.4)),
    *(
        (ms.Gamma, np.log([shape, rate]), from_scipy(stats.gamma(shape, scale=1 / rate)))
        for shape, rate in [(0.05, 1.3), (0.6, 0.5), (1, 2), (3, 3), (20, 3.1), (300, 9)]
    ),
]


@pytest.mark.parametrize(("family", "values", "expected"), CASES)
def test_survival_density_and_gradient(family, values, expected):
    model = ms.Model({("a", "b"): family()}, PANEL)
    np.testing.assert_allclose(model.loglik(values, True), expected, rtol=1e-11, atol=1e-13)
    assert_gradient(model, values)


def test_wald_wherever_its_hazard_is_above_the_floor():
    model, values = ms.Model({("a", "b"): from_dist(pm.Wald, "mu", "lam")()}, PANEL), np.log([2, 3])
    expected = from_scipy(stats.invgauss(2 / 3, scale=3))
    actual = model.loglik(values, True)
    np.testing.assert_allclose(actual, np.maximum(expected, -700), rtol=1e-11, atol=1e-13)
    assert_gradient(model, values)


def test_a_number_fixes_a_parameter_on_the_natural_scale():
    model = ms.Model({("a", "b"): ms.GenWeibull(shape=1.7, theta=3)}, PANEL)
    assert model.coefficients == ["a->b.log_scale[Intercept]"]
    np.testing.assert_allclose(model.loglik([np.log(2)], True), gen_weibull(TIMES), atol=1e-12)


def test_ph_multiplies_the_hazard():
    x = np.linspace(-1, 2, 2 * len(TIMES))
    panel = ms.Panel(PANEL.frame.assign(x=np.repeat(x, 2)), exact=["b"])
    model = ms.Model({("a", "b"): ms.GenWeibull(ph="x")}, panel)
    values = [*np.log([1.7, 2.0, 3.0]), 0.4]
    log_survival = np.tile(gen_weibull(TIMES)[: len(TIMES)], 2)
    expected = gen_weibull(TIMES) + np.expm1(0.4 * x) * log_survival
    expected[len(TIMES) :] += 0.4 * x[len(TIMES) :]
    np.testing.assert_allclose(model.loglik(values, True), expected, atol=1e-11)
    assert_gradient(model, values)


def test_a_baseline_and_a_ratio_may_each_be_out_of_range():
    frame = PANEL.frame.assign(year=2000.0 + PANEL.frame["subject"])
    raw, centred = (
        ms.Model({("a", "b"): ms.Weibull(2.0, ph="year")}, ms.Panel(data, exact=["b"]))
        for data in (frame, frame.assign(year=frame["year"] - 2000))
    )
    assert raw.loglik([1.0 - 500, -0.5]) == pytest.approx(centred.loglik([1.0, -0.5]), rel=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"shape": 0}, {"scale": -1.0}, {"scale": np.nan}, {"shape": None}, {"ph": 2}, {"clock": "x"}],
)
def test_bad_arguments(options):
    with pytest.raises(ms.ModelError, match=f"Weibull: {next(iter(options))}="):
        ms.Weibull(**options)


@pytest.mark.parametrize(
    ("hazards", "message"),
    [
        (lambda t, a: a * (1 + t), "at time 0, and must be 0"),
        (lambda t, a: (a * t, pm.math.log(2 * a)), "not the slope of its cumulative hazard"),
    ],
)
def test_a_custom_family_that_is_no_distribution(hazards, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model({("a", "b"): ms.Custom(hazards, ["a"], a="1")}, PANEL)
