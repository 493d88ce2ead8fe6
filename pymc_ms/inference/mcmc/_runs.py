"""Running the chains until they can be trusted: without divergences, mixed, and exact."""

import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import count
from pymc_ms.backend._blocks import variable_name
from pymc_ms.backend._compat import get_group
from pymc_ms.inference._draws import count_divergences, evenly, mixing, to_array
from pymc_ms.inference._warnings import about_mixing
from pymc_ms.inference.mcmc._arguments import Arguments, Run
from pymc_ms.inference.mcmc._chains import extended, finished_part, resampled, thinned
from pymc_ms.inference.mcmc._corrected import Corrector
from pymc_ms.inference.mcmc._rules import CHECK_DRAWS, check_rule
from pymc_ms.inference.mcmc._sampler import Sampler
from pymc_ms.inference.mcmc._surrogate import LEAST_EFFICIENCY, Moving, is_far_off, surrogate
from pymc_ms.kernels._packing import Packed

#: The draws a chain where none are asked for: at first, at first under cycles, and at most.
FIRST_DRAWS, FIRST_WITH_CYCLES, MOST_DRAWS = 1000, 500, 8000
#: The default target_accept, and those after divergences. Each step about doubles the work.
TARGET_ACCEPTS = 0.9, 0.97, 0.99, 0.998
_INTERRUPTED = "Sampling was interrupted. The fit has the draws so far."
_AT_THE_BOUND = (
    f"sample() stopped at its bound of {MOST_DRAWS:,} draws a chain, before convergence. Pass "
    "draws= for more."
)
#: The draws that a second stand-in is fitted to.
_TRAINING = 240


class Chains(NamedTuple):
    """Draws of the exact posterior, with the exact rule and its error across them."""

    idata: Any
    rule: Packed
    error: float
    #: Why they ended too soon, if they did; and why their correction cannot be trusted.
    notes: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()
    pareto_k: float | None = None
    #: By chain, draw and subject, if the correction has given it.
    pointwise: NDArray | None = None


class _FarOffError(Exception):
    """The chains went where their stand-in for the likelihood is wrong."""


class Runs:
    """One call of `sample`.

    A run with divergences is replaced by one with smaller steps, and all are replaced if their
    likelihood was too coarse. Otherwise a run is kept, and the next doubles the draws.
    """

    def __init__(self, sampler: Sampler, arguments: Arguments, executor: Any) -> None:
        self._sampler, self._arguments, self._executor = sampler, arguments, executor
        self._objective, self._design = sampler.objective, sampler.objective.design
        self._accepts: list[float | None] = [None]
        self._reached, self._may_refine = np.empty(0), True

    def until_done(self, draws: int | None) -> Chains:
        """With ``draws`` None, go on until the chains have converged."""
        sampler, options = self._sampler, self._arguments.options
        if "step" not in options and "target_accept" not in self._arguments.nuts:
            usual = TARGET_ACCEPTS[self._objective.has_cycles :]  # those seldom do with the first
            self._accepts = list(usual if draws is None else usual[:2])
            self._accepts = self._accepts[: 1 if "trace" in options else None]
        # A step method belongs to the exact model, and a trace or a callback would see raw draws.
        is_tied = {"step", "trace", "callback"} & set(options)
        reached, attempt = None, 0
        while not is_tied and (
            moving := surrogate(self._objective, sampler.pilot, attempt, reached)
        ):
            with suppress(_FarOffError):
                chains, is_poor = self._on(moving, draws, is_exact=False)
                if not is_poor:
                    return chains
            self._say("the correction was poor; sampling again on a closer likelihood")
            reached = np.random.default_rng(0).permutation(evenly(self._reached, _TRAINING))
            attempt += 1
        chains, is_poor = self._on(sampler.exact, draws, is_exact=True)
        if is_poor and "trace" not in options:  # which can be written only once
            self._say(
                f"the integrals' error was {chains.error:.2g}; sampling again with a finer rule"
            )
            self._may_refine = False
            chains = self._on(sampler.exact, draws, is_exact=True)[0]
        return chains

    def _on(self, moving: Moving, draws: int | None, is_exact: bool) -> tuple[Chains, bool]:
        """All the runs on one likelihood, and whether that was too far from the exact one."""
        corrector = None if is_exact else Corrector(self._objective, moving, self._arguments.shown)
        is_dear = not is_exact and self._objective.has_cycles and draws is None
        is_single = bool(draws) or "trace" in self._arguments.options
        raw, length, stride = None, 0, 0
        while True:
            size = draws or length or (FIRST_WITH_CYCLES if is_dear else FIRST_DRAWS)
            raw, is_whole = self._extend(moving, raw, size, length, is_exact)
            length = self._draws(raw).shape[1]
            is_last = is_single or not is_whole or length >= MOST_DRAWS
            # The correction of a draw under cycles costs far more than the draw itself.
            if not is_dear or stride or is_last or self._has_mixed(raw):
                stride = stride or (max(length // FIRST_WITH_CYCLES, 1) if is_dear else 1)
                kept = thinned(raw, stride)
                chains, is_poor = (
                    self._corrected(kept, corrector) if corrector else self._checked(kept, moving)
                )
                is_cut = self._draws(chains.idata).shape[1] < self._draws(kept).shape[1]
                if not is_whole or (is_cut and not is_poor):
                    return chains._replace(notes=(_INTERRUPTED,)), False
                if is_poor or is_single or self._has_mixed(chains.idata):
                    return chains, is_poor
                if is_last:
                    return chains._replace(notes=(_AT_THE_BOUND,)), False
            self._say(f"the chains have not mixed yet; going on to {2 * length:,} draws each")

    def _extend(
        self, moving: Moving, kept: Any, size: int, length: int, is_exact: bool
    ) -> tuple[Any, bool]:
        """The chains so far, followed by a new run; and whether that ended by itself."""
        seed = self._arguments.seed
        if length and seed is not None:
            seed = int(np.random.default_rng([seed, length]).integers(2**30))
        while True:
            run, is_whole = self._run(moving, Run(size, seed, self._accepts[0]), kept)
            self._reached, divergences = self._draws(run), count_divergences(run)
            some = evenly(self._reached, _TRAINING // 3)
            if is_whole and not (is_exact or length) and is_far_off(self._objective, moving, some):
                raise _FarOffError
            if not (is_whole and divergences and len(self._accepts) > 1):
                return run if kept is None or not is_whole else extended(kept, run), is_whole
            del self._accepts[0]
            self._say(f"{count(divergences, 'divergence')}; sampling again with smaller steps")

    def _has_mixed(self, idata: Any) -> bool:
        values = self._draws(idata)
        return not about_mixing(mixing(self._design, values), len(values), 0)

    def _checked(self, idata: Any, moving: Moving) -> tuple[Chains, bool]:
        """Chains that ran on the exact rule, and whether that has had to be refined."""
        points = [self._design.parameters(d) for d in evenly(self._draws(idata), CHECK_DRAWS)]
        error, rule = check_rule(self._objective, moving.rule, points, self._arguments.shown)
        if rule is not moving.rule:
            self._sampler.refine(rule)
        return Chains(idata, rule, error), rule is not moving.rule and self._may_refine

    def _corrected(self, idata: Any, corrector: Corrector) -> tuple[Chains, bool]:
        """Chains that ran on a stand-in, and whether their correction is poor."""
        correction, pointwise = corrector.correct(self._draws(idata))
        places = correction.places(np.random.default_rng(self._arguments.seed))
        failures = (
            "The correction to the exact likelihood is unreliable (Pareto k "
            f"{correction.pareto_k:.2f}, efficiency {correction.efficiency:.0%}). Sample again, "
            "and let it finish.",
        ) * correction.is_poor(LEAST_EFFICIENCY)
        assert corrector.rule is not None
        chains = Chains(resampled(idata, places), corrector.rule, corrector.error, (), failures)
        pointwise = np.take_along_axis(pointwise, places[..., None], axis=1)
        return chains._replace(pareto_k=correction.pareto_k, pointwise=pointwise), bool(failures)

    def _run(self, moving: Moving, run: Run, kept: Any) -> tuple[Any, bool]:
        """A run, and whether it ended by itself. If not, ``kept`` stands in where there is any."""
        try:
            idata = self._sampler.run(moving, self._arguments, run, self._executor)
            idata = finished_part(idata, [variable_name(b) for b in self._design.blocks if b.terms])
        except KeyboardInterrupt:
            if kept is None:
                raise
            return kept, False
        is_whole = self._draws(idata).shape[:2] == (self._arguments.options["chains"], run.draws)
        return idata if is_whole or kept is None else kept, is_whole

    def _draws(self, idata: Any) -> NDArray:
        return to_array(self._design, get_group(idata, "posterior"))

    def _say(self, text: str) -> None:
        if self._arguments.shown:
            print(f"pymc_ms: {text}.", file=sys.stderr)
