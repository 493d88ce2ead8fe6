import numpy as np
import pytest
from scipy import stats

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


CASES = [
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
