"""The driver's memory, for cohorts that two workers read from Parquet files.

Each size runs in a new process, and one worker is killed during its search.
"""

import os
import signal
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import pymc_ms as ms

from measuring import heading, line, once, peak_gigabytes
from support import in_new_process

PART, TRUTH = 125_000, [-1.5, 0.4, -3.0, 0.0, -1.2, 0.2]
TRANSITIONS = dict.fromkeys([(0, 1), (0, 2), (1, 2)], ms.Exponential("x"))


def write_part(number, folder):
    """Illness and death, with two more visits. The simulation is plain NumPy."""
    rng = np.random.default_rng(number)
    x = rng.integers(-2, 3, PART) / 2
    ill, dead, later = rng.exponential(np.exp(-np.reshape(TRUTH, (3, 2)) @ [x * 0 + 1, x]))
    death = np.where(ill < dead, ill + later, dead)[:, None]
    times = np.minimum([0, 2, 4], death)
    states = np.where(times == death, 2, times > ill[:, None])
    subjects = number * PART + np.arange(PART)
    columns = {"subject": subjects.repeat(3), "time": times.ravel(), "state": states.ravel()}
    rows = pd.DataFrame(columns | {"x": x.repeat(3)}).drop_duplicates(["subject", "time"])
    rows.to_parquet(Path(folder) / f"{number}.parquet")


def run(size):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_part, range(size // PART), folder=folder))
        reading, model = once(
            lambda: ms.Model(TRANSITIONS, ms.Panel.read(folder, exact=[2]), client=client)
        )
        victim = min(client.run(os.getpid).values())
        threading.Timer(1, os.kill, [victim, signal.SIGKILL]).start()
        fitting, fit = once(lambda: model.fit_ml(starts=1, progressbar=False))
        fit.survival([2, 4], {"x": [0, 1]})
        assert victim not in client.run(os.getpid).values()
    worst = ((fit.estimates - TRUTH) / fit.summary()["sd"]).abs().max()
    cells = f"{peak_gigabytes():.2f} GB", f"{reading:.0f} s", f"{fitting:.0f} s", f"{worst:.1f}"
    line(f"{size:,}", *cells)


if __name__ == "__main__":
    heading("subjects", "the driver's peak", "reading", "`fit_ml`", "largest error, in sds")
    for size in sys.argv[1:] or (250_000, 1_000_000, 5_000_000):
        print(in_new_process(f"import cluster; cluster.run({size})").decode(), end="", flush=True)
