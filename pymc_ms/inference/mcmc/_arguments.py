"""The arguments of `pm.sample`: each is passed on in a form that takes effect, or is refused.

PyMC hands nutpie only some of its arguments, and which depends on PyMC's version. Where one is
given that only PyMC's own NUTS can honour, that sampler is used.
"""

import inspect
from collections.abc import Mapping
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.compile.mode import get_mode

from pymc_ms._arguments import check_count
from pymc_ms._messages import listing, suggestion, warn
from pymc_ms._parallel import cores
from pymc_ms.backend._compat import PYMC_5, jax_options, nutpie_options
from pymc_ms.errors import FitWarning, ModelError

CHAINS, TUNE = 4, 400
#: In coordinates that Laplace's approximation has whitened, less is left to learn.
_TUNE_WHITENED = 150


def _defaults(*functions: Any) -> dict[str, Any]:
    parameters = (p for f in functions for p in inspect.signature(f).parameters.values())
    return {p.name: p.default for p in parameters if p.kind != p.VAR_KEYWORD}


_DEFAULTS = _defaults(pm.sample)
#: The settings that both samplers have, and those that only PyMC's NUTS has.
_SHARED = {"target_accept", "max_treedepth"}
_OWN_SETTINGS = set(_defaults(pm.NUTS.__init__, BaseHMC.__init__)) - {"self", "model", *_SHARED}
_NOT_FOR_NUTPIE = "step callback trace init n_init jitter_max_retries keep_warning_stat mp_ctx"
_INSTEAD = "Call pm.sample(model=model.pymc_model, ...) instead."


#: What `sample_directly` honours. Any other argument needs `pm.sample`.
_DIRECT = {"chains", "cores", "tune", "progressbar", "quiet", "nuts_sampler"}
_PLAIN = {*_SHARED, "adaptation"}
_JAX = {"numpyro", "blackjax"}


class Run(NamedTuple):
    """What differs between the runs of one call of `sample`."""

    draws: int
    seed: int | None
    target_accept: float | None


class Arguments(NamedTuple):
    """What `sample` was asked for."""

    #: The arguments of `pm.sample`, apart from those below.
    options: dict[str, Any]
    #: The settings of NUTS, under PyMC's names.
    nuts: dict[str, Any]
    seed: int | None
    #: Which of ``log_likelihood`` and ``log_prior`` to add.
    groups: set[str]
    #: Whether the user gave ``tune``.
    has_tune: bool

    @property
    def shown(self) -> bool:
        """Whether to show progress."""
        return bool(self.options.get("progressbar", True)) and not self.options.get("quiet")

    @property
    def is_direct(self) -> bool:
        """Whether nutpie can run on the kernel itself, with no PyMC model."""
        others = {key for key in set(self.options) - _DIRECT if self.options[key] is not False}
        others |= {"discard_tuned_samples"} & set(self.options)
        return self.options["nuts_sampler"] == "nutpie" and not others and set(self.nuts) <= _PLAIN

    def whitened(self) -> "Arguments":
        """With the defaults for coordinates in which the posterior is near a standard normal."""
        options = self.options | ({} if self.has_tune else {"tune": _TUNE_WHITENED})
        return self._replace(options=options, nuts={"adaptation": "diag"} | self.nuts)

    def settings(self, run: Run) -> dict[str, Any]:
        """Those of NUTS in one run."""
        accept = {} if run.target_accept is None else {"target_accept": run.target_accept}
        return self.nuts | accept

    def for_run(self, run: Run) -> dict[str, Any]:
        """The keywords of one call of `pm.sample`."""
        options = self.options | {"draws": run.draws, "random_seed": run.seed}
        if options["nuts_sampler"] == "nutpie":
            return nutpie_options(options, self.settings(run))
        if options["nuts_sampler"] in _JAX:
            return jax_options(options, self.settings(run))
        return options | ({"nuts": nuts} if (nuts := self.settings(run)) else {})


def read_arguments(given: Mapping[str, Any], has_executor: bool) -> Arguments:
    """Check and complete them, before any long work."""
    options = {key: value for key, value in given.items() if not _is_default(key, value)}
    for other, name in (("seed", "random_seed"), ("start", "initvals")):
        if (value := options.pop(other, None)) is not None:
            if name in options:
                raise ModelError(f"{other}= is another name for {name}=. Give one of them.")
            options[name] = value
    nuts = _take_settings(options)
    _check_names(options)
    if has_executor:
        _fit_to_executor(options)
    wanted = dict(options.pop("idata_kwargs", {}))
    groups = {group for group in ("log_likelihood", "log_prior") if wanted.pop(group, True)}
    options |= {"idata_kwargs": wanted} if wanted else {}
    options["nuts_sampler"] = _choose_sampler(options, nuts)
    has_tune = "tune" in options
    _complete_counts(options)
    seed = _read_seed(options.pop("random_seed", None))
    return Arguments({"compute_convergence_checks": False} | options, nuts, seed, groups, has_tune)


def check_against(model: pm.Model, arguments: Arguments) -> None:
    """Refuse the arguments that do not suit this model's variables."""
    options = arguments.options
    needed = {variable.name for variable in [*model.free_RVs, *model.deterministics]}
    if odd := needed ^ set(options.get("var_names") or needed):
        raise ModelError(
            f"A Fit needs every coefficient, so var_names= must list the model's variables and no "
            f"others, but it differs in {listing(sorted(odd))}. {_INSTEAD}"
        )
    starts = options.get("initvals", {})
    known = [variable.name for variable in [*model.free_RVs, *model.value_vars]]
    for start in [starts] if isinstance(starts, Mapping) else starts:
        for name in (getattr(key, "name", key) for key in start or ()):
            if name not in known:
                raise ModelError(
                    f"{name!r} in initvals= is not a variable of model.pymc_model."
                    f"{suggestion(name, known)} Each variable is a vector, with a value a term."
                )
    steps = options.get("step", [])
    steps = steps if isinstance(steps, list | tuple) else [steps]
    if arguments.nuts and set(model.value_vars) <= {v for step in steps for v in step.vars}:
        raise ModelError(f"With step=, give {listing(arguments.nuts)} to the step method itself.")


def _is_default(key: str, value: Any) -> bool:
    if value is None:
        return key != "progressbar" and (key in _DEFAULTS or key in {"nuts", *_SHARED})
    usual = _DEFAULTS.get(key)
    if key in ("tune", "nuts_sampler", "compute_convergence_checks"):  # ours are not PyMC's
        return False
    return type(value) is type(usual) and value == usual


def _take_settings(options: dict[str, Any]) -> dict[str, Any]:
    """Gather the settings of NUTS from the three places where PyMC takes them."""
    places = [options.pop(key, {}) for key in ("nuts_sampler_kwargs", "nuts")]
    if not all(isinstance(place, Mapping) for place in places):
        raise ModelError("nuts= and nuts_sampler_kwargs= take a dictionary of settings.")
    places.append({key: options.pop(key) for key in [*options] if key in _SHARED | _OWN_SETTINGS})
    nuts: dict[str, Any] = {}
    for key, value in (item for place in places for item in place.items()):
        if (key := "max_treedepth" if key == "maxdepth" else key) in nuts:
            raise ModelError(f"{key} is given twice. Give it once.")
        nuts[key] = value
    for key, usual in (("backend", "numba"), ("gradient_backend", "pytensor")):
        if (value := nuts.pop(key, usual)) != usual:
            raise ModelError(f"{key}={value!r} cannot work: Numba compiles the likelihood.")
    if "cores" in nuts:
        options["cores"] = nuts.pop("cores")
    if "save_warmup" in nuts:
        options["discard_tuned_samples"] = not nuts.pop("save_warmup")
    if taken := {"draws", "tune", "chains", "seed", "blocking", "return_raw_trace"} & set(nuts):
        raise ModelError(f"sample() sets nutpie's {listing(sorted(taken))} itself. Leave it out.")
    check_count(nuts.get("max_treedepth"), "max_treedepth")
    accept = nuts.get("target_accept", 0.5)
    if not (isinstance(accept, Real) and 0 < float(accept) < 1):
        raise ModelError(f"target_accept= must lie between 0 and 1; got {accept!r}.")
    return nuts


def _check_names(options: dict[str, Any]) -> None:
    known = {*_DEFAULTS, *(method.name for method in STEP_METHODS if "step" in options)}
    for key in options:
        if key not in known:
            raise TypeError(
                f"sample() got an unexpected keyword argument {key!r}, which PyMC "
                f"{pm.__version__} does not take.{suggestion(key, sorted(known | _SHARED))}"
            )
    if "model" in options or not options.get("return_inferencedata", True):
        raise ModelError(
            "A Fit needs ArviZ data of this model, so sample() does not take model= or "
            f"return_inferencedata=False. {_INSTEAD}"
        )


def _fit_to_executor(options: dict[str, Any]) -> None:
    for key in ("step", "trace"):
        if key in options:
            raise ModelError(
                f"{key}= belongs to the PyMC model of this process, but with executor= each chain "
                "builds its own. Leave one of them out."
            )
    for key in ("cores", "mp_ctx"):
        if options.pop(key, None) is not None:
            warn(f"{key}= has no effect with executor=, whose workers run the chains.", FitWarning)


def _linker(options: dict[str, Any]) -> tuple[str, str]:
    """The argument that chooses PyTensor's back end, and the class of the linker that it gives."""
    key = "backend" if "backend" in options else "compile_kwargs"
    mode = options.get("backend") or options.get("compile_kwargs", {}).get("mode") or "NUMBA"
    name = type(get_mode(mode).linker).__name__ if not isinstance(mode, str) else mode
    if any(other in name.lower() for other in ("jax", "mlx", "torch")):
        raise ModelError(f"{key}= cannot ask for {name}. For JAX, pass nuts_sampler='numpyro'.")
    return key, name.lower()


def _choose_sampler(options: dict[str, Any], nuts: dict[str, Any]) -> str:
    asked = options.get("nuts_sampler")
    if asked not in (None, "nutpie", "pymc", *_JAX):
        raise ModelError(
            f"nuts_sampler= is 'nutpie', 'pymc', 'numpyro' or 'blackjax', not {asked!r}."
        )
    if asked in _JAX:
        return _checked_for_jax(asked, options, nuts)
    own = [key for key in _NOT_FOR_NUTPIE.split() if key in options]
    own += [key for key in nuts if key in _OWN_SETTINGS]
    if "initvals" in options and (PYMC_5 or not isinstance(options["initvals"], Mapping)):
        own.append("initvals")
    if set(options.get("idata_kwargs", ())) - {"include_transformed"}:
        own.append("idata_kwargs")
    key, linker = _linker(options)
    if "numba" not in linker or (PYMC_5 and set(options.get("compile_kwargs", ())) - {"mode"}):
        own.append(key)
    if asked == "nutpie" and own:
        raise ModelError(
            f"nutpie does not take {own[0]}= as it is given. Leave that out, or pass "
            "nuts_sampler='pymc'."
        )
    if asked != "pymc" and not own:
        if PYMC_5 and options.pop("progressbar_theme", None) is not None:
            warn("progressbar_theme= has no effect on nutpie under PyMC 5.", FitWarning)
        return "nutpie"
    if foreign := set(nuts) - _SHARED - _OWN_SETTINGS:
        raise ModelError(
            f"{(own or ['nuts_sampler'])[0]}= calls for PyMC's own NUTS, which has no setting "
            f"{listing(sorted(foreign))}. Leave one of them out."
        )
    return "pymc"


def _checked_for_jax(sampler: str, options: dict[str, Any], nuts: dict[str, Any]) -> str:
    if not (find_spec("jax") and find_spec(sampler)):
        raise ModelError(
            f"nuts_sampler={sampler!r} needs that package and JAX: pip install 'pymc_ms[jax]'."
        )
    lacking = [*_NOT_FOR_NUTPIE.split(), "discard_tuned_samples", "backend", "compile_kwargs"]
    if own := [key for key in lacking if key in options] + sorted(set(nuts) & _OWN_SETTINGS):
        raise ModelError(
            f"{sampler} does not take {own[0]}=. Leave that out, or pass nuts_sampler='pymc'."
        )
    return sampler


def _complete_counts(options: dict[str, Any]) -> None:
    for key in ("chains", "cores"):
        check_count(options.get(key), key)
    tune = options.get("tune", TUNE)
    if not (isinstance(tune, Integral) and int(tune) >= 0):
        raise ModelError(f"tune= must be a whole number, 0 or more; got {tune!r}.")
    chains = int(options.get("chains", CHAINS))
    # PyMC takes half of the cores to be hyperthreads, and would leave those idle.
    used = int(options.get("cores", min(chains, cores())))
    options |= {"chains": chains, "cores": used, "tune": int(tune)}
    starts = options.get("initvals", {})
    if not isinstance(starts, Mapping) and np.shape(starts) != (chains,):
        raise ModelError(f"initvals= takes a dictionary, or one for each of the {chains} chains.")


def _read_seed(seed: Any) -> int | None:
    """One integer, which every sampler takes. A generator is advanced."""
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            "random_seed= takes a whole number of 0 or more, a list of them, or a NumPy generator; "
            f"got {seed!r}."
        ) from None
    if seed is None:
        return None
    return int(seed if isinstance(seed, Integral) and int(seed) < 2**63 else rng.integers(2**30))
