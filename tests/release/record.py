"""Write the record of a release: its signatures, some saved fits, and what they give.

Run it with the released package on the path, as ``python tests/release/record.py``. A record is
written once, and never again with later code.
"""

import gzip
import json
import sys
import tempfile
from pathlib import Path

import interface
import numpy as np
import pandas as pd
import pymc as pm
import saved

import pymc_ms as ms

WELL_ILL, WELL_DEAD, ILL_DEAD = ("well", "ill"), ("well", "dead"), ("ill", "dead")
RATES = {WELL_ILL: 0.4, WELL_DEAD: 0.15, ILL_DEAD: 0.4}


def visits(rates, subjects, exact, **options):
    """Simulated rows, with covariates that are fixed within a subject."""
    truth = {edge: ms.Exponential(rate) for edge, rate in rates.items()}
    rows = ms.simulate(
        truth, [0, 1, 2, 3.5], subjects=subjects, exact=exact, seed=1, **options
    ).frame
    who, random = pd.factorize(rows["subject"])[0], np.random.default_rng(1)
    return rows.assign(
        x=random.normal(size=subjects).round(2)[who],
        arm=random.choice(["a", "b", "c"], subjects)[who],
        flag=(random.random(subjects) < 0.5)[who],
    )


def some_values(model):
    def value(k, name):
        if "spline" in name or "log_rate[Intercept]" in name:
            return -1.2 + 0.3 * np.sin(k)
        return (0.8 if "log_scale[Intercept]" in name else 0) + 0.2 * np.sin(k)

    return {name: value(k, name) for k, name in enumerate(model.coefficients)}


def at_families():
    """Every built-in family, both clocks, the reserved names, branching, ties and obstypes."""
    transitions = {
        ("a", "b"): ms.Weibull(shape="x", scale="C(arm)"),
        ("a", "c"): ms.GenWeibull(theta=2),
        ("a", "d"): ms.Gamma(rate="x"),
        ("a", "e"): ms.LogNormal(mu="x"),
        ("b", "c"): ms.Exponential(ph="x + x:duration + entry_time"),
        ("b", "d"): ms.Piecewise([0.5, 2], ph="x"),
        ("b", "e"): ms.Gompertz(clock="forward", ph="x + x:t"),
        ("c", "d"): ms.LogLogistic(ph="x"),
        ("c", "e"): ms.PSpline(5, 1, smoothing=2.0, bounds=(0, 3)),
        ("d", "e"): ms.GammaProcess(threshold="x"),
    }
    rows = visits(dict.fromkeys(transitions, 0.15), 12, ["e"])
    rows["how"] = np.where(rows["state"] == "e", "entry", "visit")
    rows.loc[(rows["time"] == 1) & (rows["state"] == "a"), "how"] = "continuous"
    model = ms.Model(
        transitions,
        ms.Panel(rows, obstype="how", origin=0),
        branching={"a": {"b": "x", "c": "1", "d": "1"}},
        tie=[["b->*.log_hr[x]"]],
        fix={"a->e.mu[x]": -0.15},
        tol=1e-4,
        threads=1,
    )
    return model.at(some_values(model))


def at_custom():
    """Both kinds of Custom family, and an origin that has no row."""
    rows = visits(RATES, 12, ["dead"]).query("time > 0")
    panel = ms.Panel(rows, exact=["dead"], origin=0, delayed_entry=False)
    model = ms.Model(saved.custom_families() | {WELL_DEAD: ms.Exponential(0.1)}, panel)
    return model.at({name: value - 0.5 for name, value in some_values(model).items()})


def sandwich_misread():
    """A cycle, numbers as states, misreading, sets, weights, a grid and stateful transforms."""
    rates = {(1, 2): 0.4, (2, 1): 0.2, (1, 3): 0.1, (2, 3): 0.3}
    rows = visits(
        rates, 250, [3], misclassification={(1, 2): 0.1, (2, 1): 0.05}, initial={1: 0.7, 2: 0.3}
    )
    rows.loc[(rows.index % 11 == 0) & (rows["state"] != 3) & (rows["time"] > 0), "state"] = 2
    rows["state"] = (
        rows["state"]
        .astype(int)
        .mask((rows.index % 17 == 0) & (rows["state"] != 3) & (rows["time"] > 0), 99)
    )
    rows["sure"] = (rows.index % 3 == 0) & (rows["state"] != 99)
    rows["count"] = 1 + pd.factorize(rows["subject"])[0] % 3
    panel = ms.Panel(rows, exact=[3], state_sets={99: [1, 2]}, verified="sure", weights="count")
    transitions = {
        (1, 2): ms.Gompertz("center(x) + flag", clock="forward"),
        (2, 1): ms.Exponential("scale(x)"),
        (1, 3): ms.Exponential("poly(x, 2)"),
        (2, 3): ms.Exponential("bs(x, df=2, degree=1) + C(arm, contr.sum)"),
    }
    model = ms.Model(
        transitions,
        panel,
        misclassification={(1, 2): "1", (2, 1): 0.05},
        initial={2: "x"},
        piecewise=[0, 1, 2],
    )
    return model.fit_ml(starts=1, sandwich=True)


def ml_dates():
    """Dates as text, months, a column of origins, dropped rows, and hazards frozen at visits."""
    rows = visits(RATES, 120, ["dead"], initial={"well": 0.8, "ill": 0.2})
    who = pd.factorize(rows["subject"])[0]
    joined = pd.Timestamp("2015-01-01") + pd.to_timedelta(7 * who, "D")
    seen = joined + pd.to_timedelta(np.ceil(365 * rows["time"].to_numpy()), "D")
    rows = rows.assign(
        subject=[f"Å{k:03}" for k in who],
        joined=joined.strftime("%d/%m/%Y"),
        time=seen.strftime("%d/%m/%Y"),
    ).rename(columns={"subject": "patient id", "time": "date", "state": "status"})
    rows["dose mg"] = 1 + who % 3
    rows.loc[
        rows.index[(rows["status"] == "well") & (rows["date"] != rows["joined"])][0], "status"
    ] = None
    panel = ms.Panel(
        rows, "patient id", time="date", state="status", exact=["dead"], origin="joined",
        time_unit="months", dayfirst=True, missing="drop",
    )  # fmt: skip
    transitions = {
        WELL_ILL: ms.Gompertz("np.log(`dose mg`)", clock="forward"),
        WELL_DEAD: ms.Exponential(),
        ILL_DEAD: ms.Exponential("x + I(x**2)"),
    }
    return ms.Model(
        transitions, panel, piecewise="visits", initial="estimate", missing="drop"
    ).fit_ml(starts=2)


def map_intervals():
    """Watched stays, a chosen smoothing, and priors of several kinds."""
    random, n = np.random.default_rng(2), 120
    ill, dead, later = (random.exponential(1 / rate, n) for rate in RATES.values())
    first = pd.DataFrame(
        {"subject": range(n), "start": 0.0, "stop": np.minimum(ill, dead), "from": "well"}
    )
    first = first.assign(to=np.where(ill < dead, "ill", "dead"), x=random.normal(size=n).round(2))
    second = first.assign(start=ill, stop=ill + later, to="dead", **{"from": "ill"})[ill < dead]
    stays = pd.concat([first, second]).query("start < 4")
    stays = stays.assign(status=(stays["stop"] < 4).astype(int), stop=stays["stop"].clip(upper=4))
    transitions = {
        WELL_ILL: ms.PSpline(5),
        WELL_DEAD: ms.Exponential("x"),
        ILL_DEAD: ms.Weibull(ph="x"),
    }
    priors = {
        "*.log_hr[x]": ms.between(0.5, 2),
        "well->dead.log_rate[x]": pm.StudentT.dist(nu=4, mu=0, sigma=0.3),
        "median_sojourn[ill]": ms.between(1, 4),
    }
    return ms.Model(transitions, ms.Panel.from_intervals(stays), priors=priors).fit_map(starts=1)


def posterior_groups():
    """A posterior, with a random effect and given initial probabilities."""
    rows = visits(RATES, 80, ["dead"], initial={"well": 0.8, "ill": 0.2})
    transitions = {
        WELL_ILL: ms.Exponential("x + (1 | arm)"),
        WELL_DEAD: ms.Exponential(),
        ILL_DEAD: ms.Exponential(),
    }
    model = ms.Model(transitions, ms.Panel(rows, exact=["dead"]), initial={"well": 0.8, "ill": 0.2})
    return model.sample(15, tune=200, chains=2, cores=1, random_seed=1, progressbar=False)


def prior_events():
    """Prior draws of an Events model, with each way of seeing an event, and delayed entry."""
    people = pd.DataFrame(
        {
            "joined": [0.5, 0.2, 1.0, 0.4],
            "last_clear": [1, 3, 1.5, 2],
            "diagnosed": [2, None, None, 2.5],
            "admitted": [2.5, None, None, 1],
            "records_end": [3, 3, 2, 3],
            "end": [3.2, 4, 2.3, 3.5],
            "died": [1, 0, 1, 0],
            "x": [0.3, -1, 1.2, 0],
        }
    )
    seen = {
        "dementia": {"left": "last_clear", "right": "diagnosed"},
        "institution": {"time": "admitted", "until": "records_end"},
        "death": {"time": "end", "status": "died"},
    }
    events = ms.Events(
        {
            "dementia": ms.Weibull(clock="forward", ph="x"),
            "institution": ms.Exponential(),
            "death": ms.Gompertz(clock="forward"),
        },
        terminal=["death"],
        effects={"institution": "dementia", "death": "dementia + institution + dementia_time"},
    )
    panel = ms.Panel.from_events(people, seen, terminal=["death"], entry="joined")
    priors = {"*": pm.Normal.dist(0, 0.1), "*log_rate[Intercept]": pm.Normal.dist(-1.5, 0.1)}
    return ms.Model(events, panel, priors=priors).sample_prior(4, seed=1)


def write(name, record):
    """JSON with a line for each entry."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (saved.FOLDER / name).write_text(f"{{\n{lines}\n}}\n")


def record_interface():
    held, tables = interface.held_objects()
    write(
        "signatures.json",
        {
            f"{owner}: {name}": parameters
            for owner, value in interface.owners(held).items()
            for name, parameters in interface.members(value).items()
        },
    )
    write("columns.json", {name: list(table.columns) for name, table in tables.items()})


def record_fit(name):
    fit = globals()[name]()
    for file in [file for file in saved.FILES if file.startswith(name)]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "fit.nc"
            fit.save(path, data=file == name)
            (saved.FOLDER / f"{file}.nc.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
            write(f"{file}.json", saved.results(file, saved.load(file, path)))


if __name__ == "__main__":
    assert saved.FOLDER.name == ms.__version__
    saved.FOLDER.mkdir(exist_ok=True)
    for part in sys.argv[1:] or ["interface", *saved.FITS]:
        record_interface() if part == "interface" else record_fit(part)
