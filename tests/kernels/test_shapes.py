"""Kinks, splines, time effects, custom families and branching, against nested quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import softmax

import pymc_ms as ms

import nested
from support import assert_gradient, frame_of

CHAIN = [(0, 1), (1, 2), (2, 3), (0, 3), (1, 3)]
HISTORIES = [
    [(0, 0), (1.0, 0), (2.7, 1), (4.1, 3)],
    [(0, 0), (3.3, 2)],
    [(0, 0), (0.6, 1), (1.9, 1), (3.0, 2), (3.4, 3)],
    [(0, 0), (2.5, 3)],
]


def panel_of(transitions, histories):
    final = [b for _, b in transitions if all(a != b for a, _ in transitions)]
    return ms.Panel(frame_of(*histories).assign(x=1.0), exact=final)


def both_logliks(
    transitions, values, functions, histories, kinks=lambda entry, rows: (), tol=1e-6, **options
):
    model = ms.Model(transitions, panel_of(transitions, histories), tol=tol, **options)
    wanted = [nested.probability(rows, *functions, transitions, kinks) for rows in histories]
    return model.loglik(values, True), np.log(wanted)


def check(
    transitions,
    values,
    functions,
    histories=HISTORIES,
    kinks=lambda entry, rows: (),
    tol=1e-6,
    **options,
):
    actual, wanted = both_logliks(transitions, values, functions, histories, kinks, tol, **options)
    assert np.abs(actual - wanted).sum() < tol
    if len(values):
        assert_gradient(ms.Model(transitions, panel_of(transitions, histories), **options), values)


def steps(cuts, rates, forward=False):
    def cumulative(t):
        return sum(
            r * min(max(t - a, 0), b - a)
            for r, a, b in zip(rates, [0, *cuts], [*cuts, np.inf], strict=True)
        )

    def law(s, t):
        low, high = (s, t) if forward else (0, t - s)
        return cumulative(high) - cumulative(low), rates[sum(high > cut for cut in cuts)]

    return law


@pytest.mark.parametrize("shape", [1.0, 0.6])
def test_piecewise_hazards_on_both_clocks(shape):
    transitions = {
        (0, 1): ms.Piecewise([1.5], 0.3),
        (1, 2): ms.Piecewise([0.8, 2.0], 0.5),
        (2, 3): ms.Piecewise([0.8], 0.2),
        (0, 3): ms.Piecewise([2.0], 0.05, clock="forward"),
        (1, 3): ms.Exponential(1 / 6) if shape == 1 else ms.Weibull(shape, 6.0),
    }
    laws = [
        steps([1.5], [0.3, 0.6]),
        steps([0.8, 2], [0.5, 0.1, 1.5]),
        steps([0.8], [0.2, 0.8]),
        steps([2], [0.05, 0.15], True),
        nested.weibull(shape, 6),
    ]

    def kinks(entry, rows):
        echoes = (time - lag for time, _ in rows for lag in (0.8, 1.6, 2, 2.8))
        return [1.5, 2, entry + 0.8, entry + 2, *echoes]

    functions = nested.competing(dict(zip(CHAIN, laws, strict=True)))
    check(transitions, np.log([2, 0.2, 3, 4, 3]), functions, kinks=kinks)


def test_piecewise_hazards_in_a_cycle_sum_to_one_and_reduce_to_constant_ones():
    panel = ms.Panel(
        frame_of(*([(0, 0), (1.3, 0), (3.1, end)] for end in range(2)), [(0, 0), (1.3, 0)])
    )
    model = ms.Model(
        {(0, 1): ms.Piecewise([1.0], 0.6), (1, 0): ms.Piecewise([0.5], 1.0)}, panel, tol=1e-5
    )
    *ends, start = np.exp(model.loglik([0.7, -1.0], True))
    assert sum(ends) == pytest.approx(start, abs=1e-5)
    constant = ms.Model({(0, 1): ms.Exponential(0.6), (1, 0): ms.Exponential(1.0)}, panel)
    assert model.loglik([0, 0]) == pytest.approx(constant.loglik({}), abs=1e-5)


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_a_straight_spline_is_a_gompertz(clock):
    panel, centres = ms.Panel(frame_of(*HISTORIES), exact=[3]), (np.arange(8) - 1) * 4.1 / 5
    splines = ms.Model(
        dict.fromkeys(CHAIN, ms.PSpline(8, smoothing=1, clock=clock)), panel, tol=1e-7
    )
    lines = ms.Model(dict.fromkeys(CHAIN, ms.Gompertz(0.2, 0.3, clock=clock)), panel, tol=1e-7)
    assert splines.loglik(np.tile(np.log(0.2) + 0.3 * centres, 5)) == pytest.approx(
        lines.loglik({}), abs=2e-7
    )
    assert_gradient(splines, np.random.default_rng(0).normal(-1, 0.5, 40))


def trended(shape, scale, log_ratio, forward=False):
    def law(s, t):
        def hazard(time):
            return nested.weibull(shape, scale)(0 if forward else s, time)[1] * np.exp(
                log_ratio(time - s, time)
            )

        return quad(
            lambda y: 4 * y**3 * (t - s) * hazard(max(s + (t - s) * y**4, np.nextafter(s, 9))),
            0,
            1,
            full_output=1,
        )[0], hazard(t)

    return law


def test_effects_that_vary_with_duration_and_with_time():
    transitions = {
        (0, 1): ms.Weibull(0.7, ph="x:duration"),
        (1, 2): ms.Weibull(0.9, 3.0, ph="x:duration + x:I(duration**2) + entry_time"),
        (0, 2): ms.Weibull(1.5, 9.0, ph="t", clock="forward"),
    }
    laws = {
        (0, 1): trended(0.7, 2.0, lambda d, t: -0.3 * d),
        (1, 2): trended(0.9, 3.0, lambda d, t: 0.1 * (t - d) - 1.1 * d + 0.3 * d**2),
        (0, 2): trended(1.5, 9.0, lambda d, t: 0.2 * t, forward=True),
    }
    histories = [
        [(0, 0), (1, 0), (2, 1), (5, 2)],
        [(0, 0), (3, 2)],
        [(0, 0), (2, 1)],
        [(0, 0), (4, 0)],
    ]
    check(transitions, [np.log(2), -0.3, 0.1, -1.1, 0.3, 0.2], nested.competing(laws), histories)


#: Foucher's contributions, and which of his singular cases each is when the shapes are below 1.
FOUCHER = {
    "6": [(0, 0), (1, 0), (2, 1), (4, 2)],
    "6 a": [(0, 0), (2, 1), (4, 3)],
    "6 b": [(0, 0), (1, 0), (4 - 1e-9, 1), (4, 2)],
    "6 d": [(0, 0), (4 - 1e-9, 1), (4, 3)],
    "7 c": [(0, 0), (1, 0), (4, 2)],
    "7 e": [(0, 0), (4, 3)],
    "8": [(0, 0), (3, 0)],
    "9": [(0, 0), (1, 0), (2, 1), (4, 1)],
    "9 a": [(0, 0), (2, 1), (4, 1)],
}


def foucher():
    weibulls = {
        (0, 1): (0.77, 5),
        (0, 2): (1, 40),
        (0, 3): (1.2, 9),
        (1, 2): (0.6, 12),
        (1, 3): (0.8, 6),
    }
    shares = dict(zip(weibulls, [*softmax([1.9, -0.8, 0]), *softmax([1.1, 0])], strict=True))
    functions = nested.embedded(
        {edge: nested.weibull(*law) for edge, law in weibulls.items()}, shares
    )
    transitions = {edge: ms.Weibull(law[0]) for edge, law in weibulls.items()}
    values = [np.log(5), 1.9, np.log(40), -0.8, np.log(9), np.log(12), 1.1, np.log(6)]
    return transitions, values, functions, {"branching": {0: "1", 1: {2: "1"}}}


@pytest.mark.parametrize("name", FOUCHER)
def test_fouchers_contributions(name):
    *model, options = foucher()
    check(*model, [FOUCHER[name]], **options)


def test_branching_with_equal_exponentials_is_competing_risks_and_mixes_with_them():
    panel = ms.Panel(frame_of(*HISTORIES).assign(x=lambda f: np.sin(f["time"])), exact=[3])
    shared = {(1, 2): ms.Weibull(0.8, 2.0), (2, 3): ms.Weibull(2, 3.0), (1, 3): ms.Exponential(0.1)}
    chain = {(0, 1): ms.Exponential(0.5), (0, 3): ms.Exponential(0.5)} | shared
    risks = {(0, 1): ms.Exponential(0.4), (0, 3): ms.Exponential(0.1)} | shared
    fixed = ms.Model(chain, panel, branching={0: {1: 0.8}}, tol=1e-7)
    assert fixed.loglik({}) == pytest.approx(ms.Model(risks, panel, tol=1e-7).loglik({}), abs=2e-7)
    chain[0, 1] = ms.Weibull(ph="x")
    assert_gradient(ms.Model(chain, panel, branching={0: "x"}), [0.2, 1.0, 0.3, 0.5, -0.7])


def of_scipy(law):
    return lambda s, t: (-law.logsf(t - s), np.exp(law.logpdf(t - s) - law.logsf(t - s)))


def test_other_families_inside_integrals():
    transitions = {
        (0, 1): ms.Custom.from_dist(pm.Wald, ["mu", "lam"], mu="1", lam="1"),
        (1, 2): ms.Custom.from_dist(pm.Gamma, ["alpha", "beta"], alpha="1", beta=0.5),
        (0, 2): ms.LogNormal(),
    }
    laws = [stats.invgauss(2 / 3, scale=3), stats.gamma(0.7, scale=2), stats.lognorm(0.8, scale=9)]
    functions = nested.competing(dict(zip(transitions, map(of_scipy, laws), strict=True)))
    check(
        transitions,
        np.log([2, 3, 0.7, 9, 0.8]),
        functions,
        [[(0, 0), (1, 1), (3, 2)], [(0, 0), (3, 2)]],
    )


@pytest.mark.parametrize("clock", ["reset", "forward"])
@pytest.mark.parametrize("shape", [0.05, 0.4, 3.0, 20.0])
def test_a_singular_custom_family_meets_tol(shape, clock):
    custom = ms.Custom(lambda t, k, s: (t / s) ** k, ["k", "s"], k="1", s="1", clock=clock)
    panel = ms.Panel(frame_of(*HISTORIES), exact=[3])
    values = np.log([shape, 3, 0.8, 2, shape, 3, 1, 9, 2, 5])
    exact = ms.Model(
        dict.fromkeys(CHAIN, ms.Weibull(clock=clock)), panel, tol=1e-7
    ).loglik_and_grad(values)
    actual = ms.Model(dict.fromkeys(CHAIN, custom), panel, tol=1e-5).loglik_and_grad(values)
    assert actual[0] == pytest.approx(exact[0], abs=1e-5)
    np.testing.assert_allclose(actual[1], exact[1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ms.Custom(lambda t, a: a * t, ["b"], a="1"),
            "'b' in positive= is not a parameter",
        ),
        (lambda: ms.Custom(lambda t, a: a * t, b="1"), "cannot evaluate and differentiate"),
        (lambda: ms.Custom(lambda t, a: (a * t ** np.arange(1, 3)).sum(), a="1"), "term by term"),
        (lambda: ms.Piecewise([2, 1]), "increasing times"),
        (lambda: ms.PSpline(3), "from 4 to"),
    ],
)
def test_bad_families(make, message):
    with pytest.raises(ms.ModelError, match=message):
        make()
