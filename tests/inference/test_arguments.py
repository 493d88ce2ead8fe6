"""Each argument of `pm.sample` takes effect or is refused; and sampling until convergence."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_ms as ms
from pymc_ms.backend._compat import make_idata
from pymc_ms.data._panel import as_panel
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference.mcmc import _runs, _sampler
from pymc_ms.inference.mcmc._arguments import read_arguments
from pymc_ms.inference.mcmc._chains import finished_part

from support import frame_of

BLOCK = "a->b.log_rate"
SHORT = {"tune": 30, "progressbar": False, "target_accept": 0.9}
short_run = pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning")


@pytest.fixture(scope="module")
def model():
    panel = ms.Panel(frame_of(*([(0, "a"), (t, "b")] for t in (0.2, 0.5, 0.9, 3))), exact=["b"])
    return ms.Model({("a", "b"): ms.Exponential()}, panel)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"draws": 0}, "draws="),
        ({"chains": [2]}, "chains="),
        ({"cores": 0}, "cores="),
        ({"tune": -1}, "tune="),
        ({"random_seed": -1}, "random_seed="),
        ({"random_seed": 1, "seed": 2}, "seed="),
        ({"target_accept": 90}, "target_accept="),
        ({"max_treedepth": 5, "nuts": {"maxdepth": 6}}, "max_treedepth is given twice"),
        ({"nuts_sampler": "stan"}, "nuts_sampler="),
        ({"nuts_sampler": "numpyro", "callback": print}, "callback="),
        ({"nuts_sampler": "nutpie", "callback": print}, "callback="),
        ({"nuts_sampler": "nutpie", "init": "advi"}, "init="),
        ({"callback": print, "nuts": {"store_gradient": True}}, "store_gradient"),
        ({"nuts_sampler_kwargs": {"backend": "jax"}}, "backend="),
        ({"nuts": {"blocking": False}}, "blocking"),
        ({"compile_kwargs": {"mode": "JAX"}}, "compile_kwargs="),
        ({"initvals": [{}]}, "initvals="),
        ({"initvals": {"a->b.log_rat": [0]}}, "Did you mean 'a->b.log_rate'"),
        ({"var_names": ["other"]}, "var_names="),
        ({"step": "any", "executor": "any"}, "step="),
    ],
)
def test_what_cannot_work_is_refused_by_name(model, options, named):
    with pytest.raises(ms.ModelError, match=named):
        model.sample(**options)


def test_an_unknown_keyword_is_refused(model):
    with pytest.raises(TypeError, match="'chain'.*Did you mean 'chains'"):
        model.sample(chain=2)


def test_single_precision_is_refused(model):
    with pytensor.config.change_flags(floatX="float32"):
        for method in (model.sample, model.sample_prior):
            with pytest.raises(ms.ModelError, match="floatX is 'float32'"):
                method()
        with pm.Model(), pytest.raises(ms.ModelError, match="floatX is 'float32'"):
            ms.observe("y", {("a", "b"): ms.Exponential()}, as_panel(model._study.panel))


def test_the_values_that_pymc_takes_as_not_given():
    given = dict.fromkeys(["chains", "cores", "tune", "step", "callback", "nuts_sampler", "model"])
    assert read_arguments(given | {"init": "auto"}, True) == read_arguments({}, True)


@pytest.mark.parametrize("seed", [lambda: [1, 2], lambda: np.random.default_rng(1)])
def test_any_seed_repeats(seed):
    first, second = (read_arguments({"random_seed": seed()}, False).seed for _ in range(2))
    assert isinstance(first, int)
    assert first == second


@pytest.mark.slow
@short_run
def test_settings_reach_nutpie_and_other_threads_keep_theirs(model, monkeypatch):
    real, seen = nutpie.sample, {}

    def spy(*arguments, **options):
        thread = threading.Thread(target=lambda: seen.update(fast=pytensor.config.numba__fastmath))
        thread.start()
        thread.join()
        seen.update(options, own=pytensor.config.numba__fastmath)
        return real(*arguments, **options)

    monkeypatch.setattr(nutpie, "sample", spy)
    nested = {"store_gradient": True}
    options = {"max_treedepth": 1, "nuts_sampler_kwargs": nested, "discard_tuned_samples": False}
    idata = model.sample(30, chains=2, cores=1, **options, **SHORT).idata
    assert (seen["cores"], seen["target_accept"]) == (1, 0.9)
    assert (seen["fast"], seen["own"], pytensor.config.numba__fastmath) == (True, False, True)
    assert idata.sample_stats["depth"].max() == 1
    assert "gradient" in idata.sample_stats
    assert list(idata.warmup_posterior.data_vars) == [BLOCK]
    assert nested == {"store_gradient": True}


@pytest.mark.slow
@short_run
def test_a_callback_and_starts_reach_each_chain_on_an_executor(model):
    seen, starts = [], [{BLOCK: np.array([value])} for value in (-30.0, 0.0)]

    def callback(trace, draw):
        seen.append((draw.chain, trace.point(0)[BLOCK][0]))

    options = {"chains": 2, "initvals": starts, "init": "adapt_diag", "max_treedepth": 1}
    with ThreadPoolExecutor(2) as executor:
        fit = model.sample(20, executor=executor, callback=callback, seed=1, **options, **SHORT)
    assert len(seen) == 2 * (30 + 20)
    assert dict(seen)[0] < -10 < dict(seen)[1]
    assert fit.idata.sample_stats["tree_depth"].max() == 1


@pytest.mark.long
@pytest.mark.parametrize("has_step", [False, True])
def test_real_runs_are_joined_until_they_converge(model, monkeypatch, has_step):
    monkeypatch.setattr(_runs, "FIRST_DRAWS", 100)
    options = {"step": pm.Slice(model=model.pymc_model), "cores": 1} if has_step else {}
    fit = model.sample(seed=1, progressbar=False, discard_tuned_samples=False, **options)
    lengths = {fit.idata[group].sizes["draw"] for group in ("posterior", "log_likelihood")}
    assert fit.converged
    assert lengths == {fit.idata.sample_stats.sizes["draw"]} != {100}
    assert len(np.unique(fit.idata.posterior[BLOCK])) > 2 * max(lengths)


class Script:
    """Stands in for the chains. A run has divergences, or chains apart, or ends early, as told."""

    def __init__(self, model, monkeypatch, *runs):
        self.design, self.runs, self.asked = model._study.design, list(runs), []
        monkeypatch.setattr(_sampler, "sample_directly", self)

    def __call__(self, space, moving, arguments, run):
        self.asked.append(run)
        kind = self.runs.pop(0)
        draws = np.random.default_rng(run[1]).normal(size=(4, run[0], 1))
        draws[0] += {"apart": 0.45, "stuck": 5}.get(kind, 0)
        draws[2:, 10:] = np.nan if kind == "interrupted" else draws[2:, 10:]
        posterior = to_dataset(self.design, draws)
        diverging = np.full(draws.shape[:2], kind == "divergent")
        stats = xr.Dataset({"diverging": (("chain", "draw"), diverging)}, {"draw": range(run[0])})
        return make_idata({"posterior": posterior, "sample_stats": stats})


QUICK = {"seed": 1, "progressbar": False, "idata_kwargs": {"log_likelihood": False}}


def test_sampling_goes_on_and_keeps_the_good_draws(model, monkeypatch):
    script = Script(model, monkeypatch, "divergent", "apart", "divergent", "good")
    fit = model.sample(**QUICK)
    assert fit.converged
    sizes, seeds, accepts = zip(*script.asked, strict=True)
    assert (sizes, accepts) == ((1000,) * 4, (0.9, 0.97, 0.97, 0.99))
    assert seeds[0] == seeds[1] == 1 != seeds[2]
    first = np.random.default_rng(1).normal(size=(4, 1000, 1))
    np.testing.assert_array_equal(fit.idata.posterior[BLOCK][1:, :1000], first[1:])
    assert list(fit.idata.log_prior["draw"]) == list(range(2000))
    Script(model, monkeypatch, "divergent", "apart", "divergent", "good")
    assert model.sample(**QUICK).estimates.equals(fit.estimates)


def test_sampling_stops_at_its_bound_and_says_so(model, monkeypatch):
    script = Script(model, monkeypatch, *["stuck"] * 4)
    with pytest.warns(ms.FitWarning):
        fit = model.sample(**QUICK)
    assert [run[0] for run in script.asked] == [1000, 1000, 2000, 4000]
    assert not fit.converged
    assert "bound of 8,000 draws a chain" in repr(fit)


@pytest.mark.parametrize("runs", [["stuck"], ["divergent", "divergent"]])
def test_draws_that_are_given_are_not_added_to(model, monkeypatch, runs):
    script = Script(model, monkeypatch, *runs)
    with pytest.warns(ms.FitWarning):
        assert model.sample(1000, **QUICK).idata.posterior.sizes["draw"] == 1000
    assert not script.runs


@pytest.mark.parametrize(("before", "chains"), [([], 2), (["stuck"], 4)])
def test_an_interruption_ends_the_sampling(model, monkeypatch, before, chains):
    Script(model, monkeypatch, *before, "interrupted")
    with pytest.warns(ms.FitWarning):
        fit = model.sample(**QUICK)
    assert fit.idata.posterior[BLOCK].shape == (chains, 1000, 1)
    assert "Sampling was interrupted" in repr(fit)


def test_an_interruption_before_any_draw_is_passed_on(model):
    posterior = to_dataset(model._study.design, np.full((2, 5, 1), np.nan))
    with pytest.raises(KeyboardInterrupt):
        finished_part(make_idata({"posterior": posterior}), [BLOCK])
