"""A formula means on any rows what it meant on the fitted ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import pymc_ms as ms
from pymc_ms.likelihood._objective import LocalObjective

SIZE, RNG = 60, np.random.default_rng(5)
PEOPLE = pd.DataFrame(
    {
        "subject": range(SIZE),
        "age": RNG.integers(40, 80, SIZE) + 0.5,
        "treated": RNG.random(SIZE) < 0.5,
        "dose": RNG.integers(0, 3, SIZE),
        "code": RNG.choice(["1", "2", "3"], SIZE),
        "grade": pd.Categorical.from_codes(RNG.integers(0, 3, SIZE), ["low", "mid", "high"], True),
        "body mass": RNG.normal(70, 9, SIZE),
    }
)
END, AGE, MASS = RNG.exponential(4, SIZE), PEOPLE["age"].to_numpy(), PEOPLE["body mass"].to_numpy()
FRAME = pd.concat([PEOPLE.assign(time=0.0, state="alive"), PEOPLE.assign(time=END, state="dead")])
PANEL = ms.Panel(FRAME, exact=["dead"])
SOME = [3, 17, 18, 41]

#: Each formula's one column, computed without the package.
COLUMNS = {
    "I(age - age.mean())": AGE - AGE.mean(),
    "I(age > np.median(age))": np.median(AGE) < AGE,
    "C(age > age.median())": np.median(AGE) < AGE,
    "{(age - age.min()) / (age.max() - age.min())}": (AGE - AGE.min()) / np.ptp(AGE),
    "I(age.rank() / len(age))": rankdata(AGE) / SIZE,
    "I(np.searchsorted(np.sort(age), age))": rankdata(AGE, "min") - 1,
    "np.digitize(age, age.quantile([0.3, 0.7]))": np.digitize(AGE, np.quantile(AGE, [0.3, 0.7])),
    "I(age - age[treated].mean())": AGE - AGE[PEOPLE["treated"]].mean(),
    "I(`body mass` / np.nanstd(`body mass`))": MASS / MASS.std(),
    "I(Q('body mass') - Q('body mass').mean())": MASS - MASS.mean(),
    "center(np.abs(age - age.mean()))": abs(AGE - AGE.mean()) - abs(AGE - AGE.mean()).mean(),
    "I(center(age) * center(age))": (AGE - AGE.mean()) ** 2,
    "I(scale(age) / scale(age).max())": (AGE - AGE.mean()) / (AGE - AGE.mean()).max(),
    "I(code.astype('category').cat.codes)": PEOPLE["code"].astype(int) - 1,
    "I(code.map(code.value_counts()))": [(PEOPLE["code"] == c).sum() for c in PEOPLE["code"]],
    "I(grade > 'low')": PEOPLE["grade"] != "low",
    "I(age.pipe(lambda v: v - v.mean()))": AGE - AGE.mean(),
}


def fit_of(formula, panel=PANEL):
    model = ms.Model({("alive", "dead"): ms.Exponential(formula)}, panel)
    return model.at(np.r_[-1.0, 0.01 * (1 + np.arange(len(model.coefficients) - 1))])


def log_rates(fit, profiles):
    return np.log(-np.log(fit.survival([1], profiles).estimate.to_numpy().ravel()))


def each_subject(study, values):
    objective = LocalObjective(study)
    return objective.pointwise(values, objective.choose_rule(values).quadrature)


@pytest.mark.parametrize("formula", COLUMNS)
def test_what_was_learnt_holds_on_other_rows(formula, tmp_path):
    fit, expected = fit_of(formula), -1 + 0.01 * np.array(COLUMNS[formula], float)[SOME]
    fit.save(tmp_path / "fit.nc", data=list(COLUMNS).index(formula) % 3 == 0)
    for own in (fit, ms.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(log_rates(own, PEOPLE.iloc[SOME]), expected, rtol=1e-9)
    part = pickle.loads(pickle.dumps(fit._fitted.study.part(np.array(SOME))))
    loglik = expected - np.exp(expected) * END[SOME]
    np.testing.assert_allclose(each_subject(part, fit.estimates.to_numpy()), loglik, rtol=1e-9)


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize(
    "formula",
    [
        "bs(age - age.mean(), df=4) + cr(`body mass`, df=2, constraints='center')",
        "poly(age.rank(), 2) + I(dose.astype('category'))",
        "C(np.digitize(age, np.quantile(age, [0.02, 0.5]))):scale(`body mass`)",
    ],
)
def test_a_profile_does_not_depend_on_its_company(formula, data, tmp_path):
    fit = fit_of(formula)
    together = log_rates(fit, PEOPLE)
    fit.save(tmp_path / "fit.nc", data=data)
    for own in (fit, ms.load(tmp_path / "fit.nc")):
        assert log_rates(own, PEOPLE.iloc[[7]]) == pytest.approx(together[[7]], rel=1e-9)


def test_predictions_for_subjects_simulations_and_profile_intervals():
    centred = FRAME.assign(z=FRAME["age"] - AGE.mean())
    panel = ms.Panel(centred, exact=["dead"])
    fits = [
        ms.Model({("alive", "dead"): ms.Exponential(formula)}, panel).fit_ml(starts=1)
        for formula in ("I(age - age.mean())", "z")
    ]
    old = centred.query("age > 70 and time == 0")
    visits = pd.concat([old, old.assign(time=3.0)])
    for quantity in (
        lambda fit: fit.predict(ms.Panel(old), [2]).estimate,
        lambda fit: fit.simulate(visits, seed=1).frame["time"],
    ):
        np.testing.assert_allclose(*map(quantity, fits), rtol=1e-5)


def test_a_new_value_is_ranked_among_the_fitted_ones():
    fit, ranks = fit_of("I(age.rank())"), np.unique(rankdata(AGE))
    found = (log_rates(fit, {"age": [0, np.unique(AGE)[:2].mean(), 200]}) + 1) / 0.01
    np.testing.assert_allclose(found, [ranks[0], ranks[:2].mean(), ranks[-1]])
    with pytest.raises(ms.DataError, match="'age' is never 200.*as a column"):
        log_rates(fit_of("I(age.pipe(lambda v: v - v.mean()))"), {"age": [200]})


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("I(dose.cumsum())", PEOPLE["dose"].cumsum()),
        ("I(age.shift(fill_value=0))", np.r_[0, AGE[:-1]]),
        (
            "I(age - age.groupby(code).transform('mean'))",
            [a - AGE[PEOPLE["code"] == c].mean() for a, c in zip(AGE, PEOPLE["code"], strict=True)],
        ),
    ],
)
def test_a_term_that_reads_other_rows_serves_the_fitted_subjects_alone(formula, column, tmp_path):
    fit, expected = fit_of(formula), -1 + 0.01 * np.array(column, float)
    loglik, values = expected - np.exp(expected) * END, fit.estimates.to_numpy()
    fit.save(tmp_path / "fit.nc")
    for study in (fit._fitted.study, ms.load(tmp_path / "fit.nc")._fitted.study):
        np.testing.assert_allclose(each_subject(study.part(np.array(SOME)), values), loglik[SOME])
    again = fit._fitted.study.on(fit.simulate(seed=1)._data)
    np.testing.assert_allclose(again.design.parameters(values)[:, 0], expected)
    with pytest.raises(ms.DataError, match="depends on the other rows.*as a column"):
        log_rates(fit, PEOPLE)
    with pytest.raises(ms.ModelError, match="data=True"):
        fit.save(tmp_path / "fit.nc", data=False)


@pytest.mark.parametrize(
    ("formula", "column", "fitted", "others"),
    [
        ("C(treated)", "treated", True, [1, 1.0, "True", "1"]),
        ("I(~treated)", "treated", False, [0, 0.0]),
        ("C(dose)", "dose", 1, [True, 1.0, "1"]),
        ("C(dose.astype(str))", "dose", 1, [True, 1.0]),
        ("code", "code", "2", [2, 2.0]),
        ("I(code == '2')", "code", "2", [2]),
        ("age", "age", 50.0, ["50", 50]),
    ],
)
def test_a_value_is_read_in_the_type_that_was_fitted(formula, column, fitted, others):
    fit = fit_of(formula)
    expected = log_rates(fit, {column: [fitted]})
    assert expected != pytest.approx(-1)
    for value in others:
        assert log_rates(fit, {column: [value]}) == pytest.approx(expected)


def test_values_that_the_formula_cannot_take():
    assert log_rates(fit_of("treated"), {"treated": [0.4]}) == pytest.approx(-0.996)
    with pytest.raises(ms.DataError, match="'age' is a number.*'old'"):
        log_rates(fit_of("age"), {"age": ["old"]})
    with pytest.raises(ms.DataError, match="has the level 9.0, which the fitted data lack"):
        log_rates(fit_of("C(age // 10)"), {"age": [95]})
    with pytest.raises(ms.DataError, match="missing in profile 1. Give each profile a value.$"):
        log_rates(fit_of("age"), {"age": [50, None]})
    with pytest.warns(ms.DataWarning, match="'code' is 'two' here"):
        log_rates(fit_of("I(code == '2')"), {"code": ["two"]})
    with pytest.raises(ms.ModelError, match="must also list '3'"):
        fit_of("C(code, levels=['1', '2'])")


def test_a_time_has_no_mean():
    with pytest.raises(ms.ModelError, match=r"alive->dead.log_hr: .*duration.mean\(\)"):
        ms.Model({("alive", "dead"): ms.Weibull(ph="age:I(duration - duration.mean())")}, PANEL)


def test_a_stray_cell_is_an_error_unless_levels_are_asked_for():
    ages = FRAME["age"].astype(str).mask(FRAME["subject"] == 7, "6l.5")
    panel = ms.Panel(FRAME.assign(age=ages), exact=["dead"])
    for formula in ("age", "C(dose):I(age * 2)"):
        with pytest.raises(ms.DataError, match=r"'6l.5' \(row 7\)"):
            fit_of(formula, panel)
    assert len(fit_of("C(age)", panel).estimates) == ages.nunique()
