import networkx as nx
import numpy as np
import pymc as pm
import pytest

import pymc_ms as ms

from support import TABLE_1, cav_model
from weibull_paths import ILLNESS_DEATH, illness_death

FRAME = illness_death(40, seed=1)
FRAME = FRAME.assign(one=1, twice=2 * FRAME["x"], group=np.array(list("abc"))[FRAME["subject"] % 3])
PANEL = ms.Panel(FRAME, exact=[2])


def model_with(family, panel=PANEL, **options):
    return ms.Model(
        {**dict.fromkeys(ILLNESS_DEATH, ms.Exponential()), (0, 1): family}, panel, **options
    )


def test_names():
    model = model_with(ms.Weibull(shape="group", scale=2, ph="x + C(group)"))
    assert model.coefficients[:6] == [
        *(f"0->1.log_shape[{term}]" for term in ("Intercept", "group[T.b]", "group[T.c]")),
        *(f"0->1.log_hr[{term}]" for term in ("x", "C(group)[T.b]", "C(group)[T.c]")),
    ]


def test_a_networkx_graph_serves_as_transitions():
    graph = nx.DiGraph(list(ILLNESS_DEATH))
    nx.set_edge_attributes(graph, ms.Exponential(), "family")
    values = [-1, -2, -1]
    assert ms.Model(graph, PANEL).loglik(values) == model_with(ms.Exponential()).loglik(values)


def test_values_by_name_in_any_order():
    model = cav_model()
    by_name = dict(reversed(list(zip(model.coefficients, TABLE_1, strict=True))))
    assert model.loglik(by_name) == model.loglik(TABLE_1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], "3 numbers"),
        ([1, np.nan, 2], r"'0->2.log_rate\[Intercept\]' in values must be a finite"),
        ({"0->1.log_rate[Intercept]": 1}, "lacks '0->2"),
        ({"0->1.lograte": 1}, "Did you mean '0->1.log_rate"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(ms.ModelError, match=message):
        model_with(ms.Exponential()).loglik(values)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (ms.Weibull, r"Weibull\(\), with its brackets"),
        (ms.Weibull(scale="grup"), "'grup', which is not a column. Did you mean 'group'"),
        (ms.Weibull(scale="np.log(zz)"), "'zz', which is not a column"),
        (ms.Weibull(scale="x +* 2"), "cannot read the formula"),
        (ms.Weibull(scale="time ~ x"), "right-hand side"),
        (ms.Weibull(scale="0"), "no terms"),
        (ms.Weibull(scale="x + one"), "'one' is constant"),
        (ms.Weibull(ph="one"), "'one' is constant"),
        (ms.Weibull(scale="x + group + twice"), "'x', 'twice' are collinear"),
        (ms.Weibull(ph="x:np.log(duration)"), "up to the power 3"),
        (ms.Weibull(ph="duration:t"), "one of duration and t"),
    ],
)
def test_bad_families(family, message):
    with pytest.raises(ms.ModelError, match=message):
        model_with(family)


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ({}, "no transitions"),
        ([(0, 1)], "must map"),
        ({"0->1": ms.Weibull()}, r"\(from, to\) pair"),
        ({(0, 0): ms.Weibull()}, "to itself"),
        ({(0, 1): ms.Weibull(), ("1", 2): ms.Weibull()}, "Spell each state one way"),
    ],
)
def test_bad_graphs(transitions, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(transitions, PANEL)


def test_a_missing_covariate_is_an_error_unless_it_is_on_a_last_row():
    family, values = ms.Exponential("x"), [-1, 0.3, -2, -1]
    last = FRAME.groupby("subject").tail(1).index
    blanked = ms.Panel(FRAME.assign(x=FRAME["x"].mask(FRAME.index.isin(last))), exact=[2])
    assert model_with(family, blanked).loglik(values) == model_with(family).loglik(values)
    with pytest.raises(ms.DataError, match=r"'x' is missing in 1 row: 0 \(subject 0\)"):
        model_with(family, ms.Panel(FRAME.assign(x=FRAME["x"].mask(FRAME.index == 0))))


def test_a_formula_that_gives_no_number_names_the_subject():
    first = FRAME.query("x < 0")["subject"].iloc[0]
    with pytest.raises(ms.DataError, match=f"not finite for subject {first},"):
        model_with(ms.Exponential("np.log(x)"))


def test_the_most_specific_prior_wins():
    priors = {
        "*": pm.Normal.dist(0, 7),
        "0->1.*": pm.Laplace.dist(0, 3),
        "0->1.log_rate[x]": pm.HalfNormal.dist(2),
    }
    text = repr(model_with(ms.Exponential("x"), priors=priors).describe())
    lines = {line.split()[0]: line for line in text.splitlines() if "~" in line}
    assert "Laplace(0, 3)" in lines["0->1.log_rate[Intercept]"]
    assert "HalfNormal(0, 2)" in lines["0->1.log_rate[x]"]
    assert "Normal(0, 7)" in lines["1->2.log_rate[Intercept]"]


def test_describe_says_which_default_priors_are_centred():
    lines = model_with(ms.Exponential("x")).describe().splitlines()
    assert ["average subject" in line for line in lines if "~" in line] == [True] + [False] * 3


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"0->1.log_rate[y]": pm.Normal.dist()}, "matches no coefficient. Did you mean"),
        ({"0->?.*": pm.Normal.dist()}, "matches no coefficient"),
        ({"0->*": pm.Normal.dist(), "*>1.*": pm.Normal.dist(1)}, "equally well"),
        ({"*": 0.5}, "use fix="),
        ({"*": pm.Poisson.dist(2)}, "continuous"),
        ({"*": pm.Normal.dist([0, 1])}, "one number"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ms.ModelError, match=message):
        model_with(ms.Exponential(), priors=priors)


@pytest.mark.parametrize("options", [{"tol": 0}, {"tol": "small"}, {"threads": 0}])
def test_bad_options(options):
    with pytest.raises(ms.ModelError, match=f"{next(iter(options))}="):
        model_with(ms.Exponential(), **options)
