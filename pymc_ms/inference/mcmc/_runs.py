"""Running the chains until they can be trusted: without divergences, mixed, and exact."""

import sys
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import count
from pymc_ms.backend._blocks import variable_name
from pymc_ms.backend._compat import get_group
from pymc_ms.inference._draws import count_divergences, evenly, mixing, to_array
from pymc_ms.inference._warnings import about_mixing
from pymc_ms.inference.mcmc._arguments import Arguments, Run
from pymc_ms.inference.mcmc._chains import extended, finished_part, resampled
from pymc_ms.inference.mcmc._corrected import Corrector
from pymc_ms.inference.mcmc._rules import CHECK_DRAWS, Moving, check_rule, coarse_rules
from pymc_ms.inference.mcmc._sampler import Sampler
from pymc_ms.kernels._packing import Packed

#: The draws a chain where none are asked for: at first, at first under cycles, and at most.
FIRST_DRAWS, FIRST_WITH_CYCLES, MOST_DRAWS = 1000, 500, 8000
#: The default target_accept, and those after divergences. Each step about doubles the work.
TARGET_ACCEPTS = 0.9, 0.97, 0.99, 0.998
#: Below this, a finer rule is cheaper than the draws that the weights cost.
_LEAST_EFFICIENCY = 0.3
_INTERRUPTED = "Sampling was interrupted. The fit has the draws so far."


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


class Runs:
    """One call of `sample`.

    A run with divergences is replaced by one with smaller steps, and all are replaced if their
    rule was too coarse. Otherwise a run is kept, and the next doubles the draws.
    """

    def __init__(self, sampler: Sampler, arguments: Arguments, executor: Any) -> None:
        self._sampler, self._arguments, self._executor = sampler, arguments, executor
        self._objective, self._design = sampler.objective, sampler.objective.design
        self._accepts: list[float | None] = [None]

    def until_done(self, draws: int | None) -> Chains:
        """With ``draws`` None, go on until the chains have converged."""
        sampler, options = self._sampler, self._arguments.options
        if "step" not in options and "target_accept" not in self._arguments.nuts:
            self._accepts = list(TARGET_ACCEPTS if draws is None else TARGET_ACCEPTS[:2])
        # A step method belongs to the exact model, and a trace or a callback would see raw draws.
        is_tied = {"step", "trace", "callback"} & set(options)
        coarse = coarse_rules(self._objective, sampler.pilot, self._arguments.is_direct)
        for moving in chain(() if is_tied else coarse, [None]):
            if chains := self._on(moving or sampler.exact, draws, moving is not None, True):
                return chains
        chains = self._on(sampler.exact, draws, False, False)
        assert chains is not None
        return chains

    def _on(
        self, moving: Moving, draws: int | None, is_coarse: bool, may_refine: bool
    ) -> Chains | None:
        """All the runs on one rule. None says that it was too coarse."""
        corrector = Corrector(self._objective, moving, self._arguments.shown) if is_coarse else None
        first = FIRST_WITH_CYCLES if is_coarse and self._objective.has_cycles else FIRST_DRAWS
        kept, length, is_single = None, 0, "trace" in self._arguments.options
        while True:
            seed = self._arguments.seed
            if length and seed is not None:
                seed = int(np.random.default_rng([seed, length]).integers(2**30))
            run, is_whole = self._run(
                moving, Run(draws or length or first, seed, self._accepts[0]), kept
            )
            divergences = count_divergences(run)
            if is_whole and divergences and len(self._accepts) > 1 and not is_single:
                del self._accepts[0]
                self._say(f"{count(divergences, 'divergence')}; sampling again with smaller steps")
                continue
            raw = run if kept is None or not is_whole else extended(kept, run)
            chains, is_poor = (
                self._corrected(raw, corrector) if corrector else self._checked(raw, moving)
            )
            values = self._draws(chains.idata)
            if not is_whole or values.shape[1] < self._draws(raw).shape[1]:
                return chains._replace(notes=(_INTERRUPTED,))
            if is_poor and may_refine and not is_single:
                self._say("the integrals were too coarse; sampling again with a finer rule")
                return None
            if draws or is_single or not about_mixing(mixing(self._design, values), len(values), 0):
                return chains
            if values.shape[1] >= MOST_DRAWS:
                bound = f"sample() stopped at its bound of {MOST_DRAWS:,} draws a chain"
                return chains._replace(
                    notes=(f"{bound}, before convergence. Pass draws= for more.",)
                )
            kept, length = raw, values.shape[1]
            self._say(f"the chains have not mixed yet; going on to {2 * length:,} draws each")

    def _checked(self, idata: Any, moving: Moving) -> tuple[Chains, bool]:
        """Chains that ran on the exact rule, and whether that has had to be refined."""
        points = [self._design.parameters(d) for d in evenly(self._draws(idata), CHECK_DRAWS)]
        error, rule = check_rule(self._objective, moving.rule, points, self._arguments.shown)
        if rule is not moving.rule:
            self._sampler.refine(rule)
        return Chains(idata, rule, error), rule is not moving.rule

    def _corrected(self, idata: Any, corrector: Corrector) -> tuple[Chains, bool]:
        """Chains that ran on a coarse rule, and whether their correction is poor."""
        correction, pointwise = corrector.correct(self._draws(idata))
        places = correction.places(np.random.default_rng(self._arguments.seed))
        failures = (
            f"The correction to the exact likelihood is unreliable (Pareto k {correction.pareto_k:.2f}"
            f", efficiency {correction.efficiency:.0%}). Sample again, and let it finish.",
        ) * correction.is_poor(_LEAST_EFFICIENCY)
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
