"""Threads, executors and a Dask cluster on loopback all give the result of one process."""

import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_ms as ms
from pymc_ms._parallel import run_all
from pymc_ms.inference.search import _modes
from pymc_ms.likelihood import _cohort
from pymc_ms.likelihood._dask import DaskObjective

from incomplete import cohort
from studies import REGISTRY, REGISTRY_TRUTH, registry

# A killed worker leaves sockets for the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestWarning")
PRIORS = {"0->1.log_scale[x]": pm.Laplace.dist(0, 0.2)}


@pytest.fixture(scope="module")
def panel():
    return registry(400)


@pytest.fixture(scope="module")
def client():
    # With no address Dask still takes port 8787, which another test process may hold.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def test_threads_change_no_bit():
    panel = registry(5000)
    one, two = (
        ms.Model(REGISTRY, panel, threads=threads).loglik_and_grad(REGISTRY_TRUTH)
        for threads in (1, 2)
    )
    assert one[0] == two[0]
    assert np.array_equal(one[1], two[1])


@pytest.mark.slow
def test_shards_share_what_formulas_learnt_and_what_was_dropped(panel, client):
    frame = panel.frame.sort_values("x", kind="stable")
    frame["x"] = frame["x"].mask(np.random.default_rng(0).random(len(frame)) < 0.1)
    transitions = REGISTRY | {(0, 1): ms.Weibull(scale="I(x - x.mean()) + I(x.rank(pct=True))")}
    with pytest.warns(ms.DataWarning, match="Dropped"):
        whole, shared = (
            ms.Model(
                transitions, ms.Panel(frame, exact=panel._data.exact), missing="drop", **options
            )
            for options in ({}, {"client": client})
        )
    values = np.full(len(whole.coefficients), 0.2)
    assert shared.loglik(values) == pytest.approx(whole.loglik(values), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["impute", "outcomes", "survey", "centres"])
def test_shards_take_what_is_latent_and_a_survey(client, kind):
    rows = cohort(200, np.random.default_rng(1), centres=0.6, n_centres=20)
    rows["y"] = (rows["state"] + np.random.default_rng(1).normal(size=len(rows))).mask(
        rows["state"] == 2
    )
    rows["gaps"] = rows["bmi"].mask(rows["subject"] % 4 == 0)
    formula = {"impute": "gaps", "centres": "bmi + (1 | centre)"}.get(kind, "bmi")
    options = {
        "impute": {"impute": {"gaps": "z"}},
        "outcomes": {
            "outcomes": {"y": dict.fromkeys([0, 1], ms.Outcome(pm.Normal, mu="1", sigma="1"))}
        },
    }.get(kind, {})
    transitions = {
        (0, 1): ms.Exponential(formula),
        (0, 2): ms.Exponential(),
        (1, 2): ms.Exponential(),
    }
    panel = ms.Panel(rows, exact=[2], cluster="centre" if kind == "survey" else None)
    local, sharded = (
        ms.Model(transitions, panel, client=own, **options).fit_ml(starts=1)
        for own in (None, client)
    )
    assert sharded.loglik == pytest.approx(local.loglik, abs=2e-3)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(sharded.summary()[columns], local.summary()[columns], atol=2e-3)


def test_models_and_fits_pickle(panel):
    model = ms.Model(REGISTRY, panel, priors=PRIORS)
    fit = model.fit_map(starts=1)
    assert pickle.loads(pickle.dumps(model)).fit_map(starts=1).loglik == fit.loglik
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_a_search_by_way_of_a_sample_ends_at_the_same_optimum(panel, monkeypatch):
    direct = ms.Model(REGISTRY, panel).fit_ml()
    monkeypatch.setattr(_modes, "_SAMPLE", 100)
    pd.testing.assert_frame_equal(
        ms.Model(REGISTRY, panel).fit_ml().summary(), direct.summary(), atol=2e-3
    )


@pytest.mark.slow
def test_starts_and_refits_are_the_same_on_any_executor(panel, client):
    def results(executor, **options):
        model = ms.Model(REGISTRY, panel, priors=PRIORS, **options)
        fit = model.fit_map(starts=3, seed=1, executor=executor)
        test = fit.goodness_of_fit(6, seed=1, executor=executor)
        return [*fit.estimates, *(mode.starts for mode in fit.modes), *test.replicates]

    expected = results(None, threads=1)
    with ThreadPoolExecutor(2) as threads:
        for executor in (None, threads, client.get_executor(), client):
            assert results(executor) == expected


@pytest.mark.parametrize("method", [pytest.param("fit_ml", marks=pytest.mark.slow), "fit_map"])
def test_shards_give_the_local_fit(panel, client, method):
    local, sharded = (ms.Model(REGISTRY, panel, priors=PRIORS, client=c) for c in (None, client))
    expected, fit = (getattr(model, method)(starts=2) for model in (local, sharded))
    assert fit.converged
    assert fit.loglik == pytest.approx(expected.loglik, abs=2e-3)
    pd.testing.assert_frame_equal(fit.summary(), expected.summary(), atol=2e-3)
    assert "likelihood" not in vars(sharded._local), "the plan was made here too"
    np.testing.assert_allclose(
        *(model.loglik(REGISTRY_TRUTH, pointwise=True) for model in (sharded, local)), atol=1e-4
    )
    assert pickle.loads(pickle.dumps(fit)).survival([2], {"x": 0}).estimate.item() < 1


def test_shards_outlive_a_worker(panel, client, monkeypatch):
    model, calls = ms.Model(REGISTRY, panel, client=client), iter(range(10_000))
    expected, usual = model.fit_ml(starts=1), DaskObjective.value_and_gradient

    def with_a_death(*arguments):
        if next(calls) == 5:
            kill_a_worker(client)
        return usual(*arguments)

    monkeypatch.setattr(DaskObjective, "value_and_gradient", with_a_death)
    pd.testing.assert_frame_equal(model.fit_ml(starts=1).cov, expected.cov, check_exact=True)
    assert next(calls) > 6


def test_refits_outlive_a_worker(panel, client):
    fit = ms.Model(REGISTRY, panel).fit_ml(starts=1)
    client.wait_for_workers(2)
    timer = threading.Timer(0.3, kill_a_worker, [client])
    timer.start()
    test = fit.goodness_of_fit(20, seed=1, executor=client)
    timer.join()
    assert np.array_equal(test.replicates, fit.goodness_of_fit(20, seed=1).replicates)


def test_a_closed_client_and_a_dead_pool_are_explained(panel, client):
    with Client(client.scheduler.address, set_as_default=False) as second:
        model = ms.Model(REGISTRY, panel, client=second)
    with pytest.raises(ms.ModelError, match="client is closed"):
        model.fit_ml()
    pool = ProcessPoolExecutor(1, get_context("spawn"))
    with pool, pytest.raises(ms.ModelError, match="worker of the executor died"):
        list(run_all(os._exit, [1], pool))


@pytest.mark.slow
def test_chains_are_the_same_on_any_executor(panel, client):
    model = ms.Model(dict.fromkeys(REGISTRY, ms.Exponential()), panel)
    with ThreadPoolExecutor(2) as threads:
        fits = [model.sample(chains=2, seed=1, executor=e) for e in (threads, client)]
    assert fits[0].converged
    assert fits[0].idata.log_likelihood["panel"].shape == (2, 1000, 400)
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits), check_exact=True)
    np.testing.assert_allclose(fits[0].estimates, model.fit_map().estimates, atol=0.03)


def with_sites(panel):
    """One site has a single subject, whom a random sample would miss."""
    rows = panel.frame
    rows["site"] = np.where(rows["subject"] % 3 == 0, "a", "b")
    rows.loc[rows["subject"] == 377, "site"] = "rare"
    return rows


BY_SITE = REGISTRY | {(0, 1): ms.Weibull(scale="x + site")}
ON_SITES = {"*[site*": pm.Normal.dist(0, 0.5), "*[x]": pm.Normal.dist(0, 1)}
PROFILE = {"x": [0.5], "site": ["rare"]}


@pytest.mark.parametrize("source", ["files", "shuffled"])
def test_a_partitioned_cohort_gives_the_local_fit(panel, client, source, tmp_path, monkeypatch):
    monkeypatch.setattr(_cohort, "SAMPLE", 100)
    rows = with_sites(panel)
    if source == "files":
        for part, own in rows.groupby(rows["subject"] // 150):
            own.to_parquet(tmp_path / f"{part}.parquet")
        given = ms.Panel.read(tmp_path, exact=[2])
    else:
        mixed = rows.sample(frac=1, random_state=1).reset_index(drop=True)
        given = ms.Panel(dd.from_pandas(mixed, npartitions=3), exact=[2])
    model = ms.Model(BY_SITE, given, priors=ON_SITES, client=client)
    local = ms.Model(BY_SITE, ms.Panel(rows, exact=[2]), priors=ON_SITES)
    assert len(model._study.weights) < 200
    assert repr(model) == repr(local)
    values = np.full(len(local.coefficients), 0.3)
    assert model.loglik(values) == pytest.approx(local.loglik(values), abs=2e-3)
    if source == "shuffled":
        kill_a_worker(client)
        assert model.loglik(values + 0.01) == pytest.approx(local.loglik(values + 0.01), abs=2e-3)
        return
    fit, expected = (own.fit_map(starts=1, importance=600) for own in (model, local))
    np.testing.assert_allclose(
        (fit.estimates - expected.estimates) / expected.summary()["sd"], 0, atol=0.25
    )
    fit.save(tmp_path / "fit.nc")
    again = ms.load(tmp_path / "fit.nc")
    assert again.survival(3, PROFILE).estimate.equals(fit.survival(3, PROFILE).estimate)
    assert not set(again._fitted.study.panel.rows["x"]) & set(rows["x"])
    for refused in (lambda: fit.survival(3), model.sample, fit.prevalence):
        with pytest.raises(ms.ModelError, match="only the workers hold"):
            refused()


@pytest.mark.parametrize("pattern", ["", "*.parquet"])
def test_files_that_differ_in_their_columns_are_named(panel, tmp_path, pattern):
    rows = panel.frame
    rows.to_parquet(tmp_path / "a.parquet")
    for other, said in (
        (rows.drop(columns="x"), "'x' is double in .*a.parquet, but missing in .*b.parquet"),
        (rows.astype({"subject": str}), "'subject' is integers in .* but text"),
    ):
        other.to_parquet(tmp_path / "b.parquet")
        with pytest.raises(ms.DataError, match=said):
            ms.Panel.read(tmp_path / pattern)


def test_errors_and_warnings_of_partitions_name_the_subject(panel, client, monkeypatch):
    monkeypatch.setattr(_cohort, "SAMPLE", 20)

    def model_of(rows, transitions=REGISTRY):
        given = ms.Panel(dd.from_pandas(rows.reset_index(drop=True), npartitions=2), exact=[2])
        return ms.Model(transitions, given, client=client)

    rows = panel.frame
    dead = rows[rows["state"] == 2].iloc[[50]]
    revived = pd.concat([rows, dead.assign(time=99, state=0)]).sort_values(["subject", "time"])
    with pytest.raises(ms.DataError, match=f"Subject {dead['subject'].item()} has an impossible"):
        model_of(revived)
    with pytest.warns(ms.DataWarning, match="Merged 1 row.*in one partition"):
        model_of(pd.concat([rows, dead]))
    with pytest.warns(ms.DataWarning, match="from a sample of"):
        model_of(rows, REGISTRY | {(0, 1): ms.Weibull(scale="center(x)")})
    with pytest.raises(ms.ModelError, match="client="):
        ms.Model(REGISTRY, ms.Panel(dd.from_pandas(rows, npartitions=2)))
