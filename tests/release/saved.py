"""The saved fits of the release, and the calls on them whose results are pinned.

Only results that the release had right are pinned: there is a common origin or a ``start=``, no
covariate advances with time, and horizons are moderate. Nothing here is random.
"""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_ms as ms

FOLDER = Path(__file__).parent / "0.1.0"

# For each file: profiles, the start, the unit of its times, and the state for `time_until`.
FITS = {
    "at_families": ({"x": [-0.5, 1.0], "arm": ["a", "c"]}, 0, 1, "d"),
    "at_custom": ({"x": [-0.5, 1.0]}, 0, 1, "dead"),
    "sandwich_misread": ({"x": [-0.5, 1.0], "arm": ["a", "c"], "flag": [True, False]}, 0, 1, 3),
    "ml_dates": ({"x": [-0.5, 1.0], "dose mg": [1, 2]}, 0, 12, "dead"),
    "map_intervals": ({"x": [-0.5, 1.0]}, 0, 1, "dead"),
    "posterior_groups": ({"x": [-0.5, 1.0], "arm": ["a", "c"]}, 0, 1, "dead"),
    "prior_events": ({"x": [-0.5, 1.0]}, 0.5, 1, "death"),
}
WITHOUT_DATA = ["at_families", "sandwich_misread", "posterior_groups"]
FILES = [*FITS, *(f"{name}.no_data" for name in WITHOUT_DATA)]


def custom_families():
    return {
        ("well", "ill"): ms.Custom(
            lambda t, a, b: a * t + b * t**3, positive=["a", "b"], a="x", b="1"
        ),
        ("ill", "dead"): ms.Custom.from_dist(
            pm.Weibull, ["alpha", "beta"], alpha=1.5, beta="1", ph="x"
        ),
    }


def unpack(name, folder):
    path = folder / f"{name}.nc"
    path.write_bytes(gzip.decompress((FOLDER / f"{name}.nc.gz").read_bytes()))
    return path


def load(name, path):
    return ms.load(path, custom=custom_families()) if name == "at_custom" else ms.load(path)


def new_subjects(name):
    """Two subjects who were not fitted, for `predict`."""
    profiles, _, unit, _ = FITS[name]
    first, later = {"at_families": ("a", "b"), "sandwich_misread": (1, 2)}.get(
        name, ("well", "ill")
    )
    rows = pd.DataFrame(profiles).loc[[0, 0, 1, 1]]
    rows = rows.assign(subject=["p", "p", "q", "q"], time=unit * np.array([0, 1, 0, 1.5]))
    return ms.Panel(rows.assign(state=[first, first, first, later]))


def results(file, fit):
    """Each pinned result, as {label: number}."""
    name = file.removesuffix(".no_data")
    profiles, start, unit, target = FITS[name]
    times = [start + 0.7 * unit, start + 2.5 * unit]
    lengths = [0.7 * unit, 2.5 * unit]
    predictions = {
        "occupancy": fit.occupancy(times, profiles, start=start),
        "contrast": fit.survival(times, profiles, start=start).contrast(0, 1, ratio=True),
        "first_passage": fit.first_passage(times[1:], profiles, start=start),
        "transition_probability": fit.transition_probability(
            times[0], times[1:], profiles, duration=0.2
        ),
        "time_in_state": fit.time_in_state(times[1], profiles, discount=0.03 / unit, start=start),
        "time_until": fit.time_until([target], times[1], profiles, start=start),
        "hazard": fit.hazard(times, profiles, start=start),
        "cumulative_hazard": fit.cumulative_hazard(times, profiles, start=start),
        "sojourn": fit.sojourn(lengths[1], profiles, quantiles=(0.1,), start=start),
        "next_state": fit.next_state(profiles, horizon=lengths[1], start=start),
        "sojourn_density": fit.sojourn_density(lengths[:1], profiles, start=start)
        if name in ("at_custom", "ml_dates")
        else None,
    }
    if name != "prior_events":
        predictions["predict"] = fit.predict(new_subjects(name), lengths)
    if file == name:
        predictions["average"] = fit.occupancy(times[1:], start=start)
    found = {key: p.estimate.to_series() for key, p in predictions.items() if p is not None}
    found["estimates"] = pd.Series(fit.estimates)
    found["summary"] = fit.summary().stack()
    found["scalars"] = pd.Series(
        {key: scalar(fit, key) for key in ["loglik", "aic", "bic", "edf", "converged"]}, dtype=float
    )
    if name.startswith(("ml", "sandwich", "map")):
        found["cov"] = fit.cov.iloc[0]
        delta = fit.survival(times, profiles, start=start).summary(method="delta")
        found["delta"] = delta[["lower", "upper"]].stack()
    if file in ("sandwich_misread", "ml_dates"):
        # This evaluates the likelihood again, so it shows that the rows are read as they were.
        found["influence"] = fit.influence(3).table["distance"]
    return {
        key: {label(index): float(value) for index, value in series.items() if not pd.isna(value)}
        for key, series in found.items()
    }


def scalar(fit, key):
    """An attribute, or NaN for the kinds of fit that have none."""
    try:
        return getattr(fit, key)
    except ms.ModelError:
        return np.nan


def label(index):
    parts = index if isinstance(index, tuple) else (index,)
    return " | ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
