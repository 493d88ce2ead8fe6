"""The terms that a random study's formulas may hold, each with the columns that it stands for."""

import numpy as np
from simulated_studies.hazards import Term

ARMS = np.array(["a", "b", "c"])


def simple(text, reads, function, **more):
    return Term(text, set(reads.split()), {text: function}, **more)


def levels(text):
    columns = {f"{text}[T.{ARMS[k]}]": lambda at, k=k: 1.0 * (at["arm"] == k) for k in (1, 2)}
    return Term(text, {"arm"}, columns)


def covariate_terms():
    """For each covariate, the ways in which a formula may hold it."""
    x, age, dose = (lambda at, name=name: at[name] for name in ["x", "age", "dose"])
    return {
        "x": [
            simple("x", "x", x),
            simple("I(x ** 2)", "x", lambda at: at["x"] ** 2),
            simple("I(x - x.mean())", "x", x, learns=True, centre=lambda rows: rows["x"].mean()),
            simple(
                "I(x - np.median(x))", "x", x, learns=True, centre=lambda rows: rows["x"].median()
            ),
            simple("center(x)", "x", x, learns=True, centre=lambda rows: rows["x"].mean()),
            simple("I(x / x.max())", "x", lambda at: at["x"] / 1.5, learns=True),
            simple("I(x > x.min())", "x", lambda at: 1.0 * (at["x"] > -1), learns=True),
        ],
        "arm": [levels("arm"), levels("C(arm)")],
        "flag": [
            simple("flag", "flag", lambda at: 1.0 * at["flag"]),
            Term("C(flag)", {"flag"}, {"C(flag)[T.True]": lambda at: 1.0 * at["flag"]}),
        ],
        "dose": [
            simple("dose", "dose", dose),
            simple("dose:x", "dose x", lambda at: at["dose"] * at["x"]),
        ],
        "age": [
            simple("age", "age", age),
            simple("I((age - 60) / 10)", "age", lambda at: (at["age"] - 60) / 10),
            simple("np.log(age)", "age", lambda at: np.log(at["age"])),
            simple(
                "I(age - age.mean())",
                "age",
                age,
                learns=True,
                centre=lambda rows: rows["age"].mean(),
            ),
        ],
    }


def time_terms(zero, unit, markov):
    """The terms of ``ph=`` that hold a reserved name."""
    when, lag = float(f"{zero + 1.37 * unit:.5g}"), float(f"{0.61 * unit:.3g}")
    terms = [
        simple("t", "t", lambda at: at["t"]),
        simple("I(t ** 2)", "t", lambda at: at["t"] ** 2),
        simple("x:t", "x t", lambda at: at["x"] * at["t"]),
        simple(f"I(t >= {when})", "t", lambda at: 1.0 * (at["t"] >= when), step=("t", when)),
        simple(f"x:I(t < {when})", "x t", lambda at: at["x"] * (at["t"] < when), step=("t", when)),
    ]
    step = ("duration", lag)
    return (
        terms
        if markov
        else terms
        + [
            simple("duration", "duration", lambda at: at["duration"]),
            simple("x:duration", "x duration", lambda at: at["x"] * at["duration"]),
            simple("I(duration ** 2)", "duration", lambda at: at["duration"] ** 2),
            simple("entry_time", "entry_time", lambda at: at["entry_time"]),
            simple(
                f"I(duration > {lag})",
                "duration",
                lambda at: 1.0 * (at["duration"] > lag),
                step=step,
            ),
            simple(
                f"x:I(duration >= {lag})",
                "x duration",
                lambda at: at["x"] * (at["duration"] >= lag),
                step=step,
            ),
        ]
    )
