"""Data, models and checks that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ms as ms

ROOT = Path(__file__).parent.parent
CAV_EDGES = [
    ("well", "mild"),
    ("mild", "severe"),
    ("severe", "dead"),
    ("well", "dead"),
    ("mild", "dead"),
]
#: In the order of msm's results.
REVERSIBLE_EDGES = [
    *(("well", "mild"), ("well", "dead")),
    *(("mild", "well"), ("mild", "severe"), ("mild", "dead")),
    *(("severe", "mild"), ("severe", "dead")),
]
TOOTH_EDGES = [(1, 2), (2, 3), (2, 4), (3, 5), (4, 5), (4, 7), (5, 6), (7, 6)]
#: Table 1 of Aastveit, Cunen and Hjort, in the order of the coefficients.
TABLE_1 = np.array(
    [
        *(np.log(1.52), 2.33, -0.15, -0.32),
        *(np.log(0.88), 0.98, 0.37, -0.37),
        *(np.log(0.65), 0.53, 0.38, 0.24),
        *(np.log(0.63), 1.07, -1.26, -0.75, np.log(8.03)),
        *(np.log(8.00), np.log(6.35)),
    ]
)


def shared(name):
    """Read a file of the peers' results or data, which are kept beside the repository."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent: it may not be redistributed here")
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def cav_panel(frame=None):
    frame = ms.datasets.cav(progressive=True) if frame is None else frame
    return ms.Panel(frame, subject="id", time="years", state="state", exact=["dead"])


def cav_model(panel=None, **options):
    """The paper's 19-parameter model."""
    families = [ms.Weibull(scale="dage + ihd")] * 3 + [ms.GenWeibull(scale="dage + ihd")]
    transitions = dict(zip(CAV_EDGES, [*families, ms.Weibull()], strict=True))
    return ms.Model(transitions, panel or cav_panel(), **options)


def fev_model(mu="acute", rows=None, exact=("dead",), family=None):
    """msm's hidden Markov model of lung function."""
    alive, rows = ["clear", "bos"], ms.datasets.fev() if rows is None else rows
    edges = [("clear", "bos"), ("clear", "dead"), ("bos", "dead")]
    return ms.Model(
        dict.fromkeys(edges, family or ms.Exponential()),
        ms.Panel(rows, "ptnum", time="days", exact=list(exact), state_sets={"alive": alive}),
        initial={"clear": 1},
        outcomes={"fev": dict.fromkeys(alive, ms.Outcome(pm.Normal, mu=mu, sigma="1"))},
        tie=[["*~fev.mu[acute]"]] if mu == "acute" else [],
    )


def frame_of(*histories, columns=("time", "state")):
    """A frame with one subject for each list of rows."""
    rows = [(subject, *row) for subject, history in enumerate(histories) for row in history]
    return pd.DataFrame(rows, columns=["subject", *columns])


def assert_gradient(model, values, step=1e-5):
    values = np.asarray(values, float)
    _, gradient = model.loglik_and_grad(values)
    differences = [
        (model.loglik(values + change) - model.loglik(values - change)) / (2 * step)
        for change in step * np.eye(len(values))
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)


def in_new_process(code, **environment):
    """What some code prints. It can import whatever this process can."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment
    return subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], env=environment)
