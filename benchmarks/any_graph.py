"""How the cost of a semi-Markov gradient grows with depth, with visits and with cycles.

With ``--posterior``, as in `make benchmarks`, also sample the reversible model.
"""

import sys
from functools import partial

import numpy as np

import pymc_ms as ms
from pymc_ms.inference._draws import count_divergences

from measuring import heading, in_turns, line, median, once
from support import REVERSIBLE_EDGES, cav_panel, frame_of


def gradient_ms(model, values):
    return 1e3 * median(partial(model.loglik_and_grad, values), 100)


def by_depth(depth, one_rule=False):
    """200 subjects cross the whole chain unseen, in about the mean time that it takes."""
    ends = np.random.default_rng(0).uniform(0.8, 1.2, 200) * depth
    panel = ms.Panel(frame_of(*([(0, 0), (end, depth)] for end in ends)))
    model = ms.Model({(state, state + 1): ms.Weibull() for state in range(depth)}, panel)
    values = np.tile([np.log(1.2), 0.0], depth)
    if not one_rule:
        return partial(model.loglik_and_grad, values)
    objective = model._objective
    rule = objective.likelihood.quadrature(
        np.full(400, objective.likelihood.ladder.references[0]), np.empty(0, int)
    )
    return partial(objective.value_and_gradient, values, rule)


def by_visits(visits):
    """20 subjects are well at every visit, and may have been ill in any gap."""
    rng = np.random.default_rng(0)
    histories = [[(t, 0) for t in np.cumsum([0, *rng.uniform(0.5, 1, visits)])] for _ in range(20)]
    model = ms.Model(dict.fromkeys([(0, 1), (1, 0)], ms.Weibull()), ms.Panel(frame_of(*histories)))
    return partial(model.loglik_and_grad, np.log([0.9, 5.0, 1.2, 1.0]))


def growth(name, sizes, gradient_of):
    times = 1e3 * np.array(in_turns([gradient_of(size) for size in sizes], 30))
    heading(name, *map(str, sizes))
    line("ms a gradient", *(f"{time:.2f}" for time in times))
    ratios = np.divide(times, sizes) / (times[0] / sizes[0])
    line("against linear growth", *(f"{ratio:.2f}" for ratio in ratios))


def reversible(**options):
    families = dict.fromkeys(REVERSIBLE_EDGES, ms.Weibull())
    return ms.Model(families, cav_panel(ms.datasets.cav()), **options)


def posterior():
    """At the default tol a step of the sampler costs about eight times as much."""
    options = {"tune": 250, "chains": 2, "target_accept": 0.9, "random_seed": 1}
    seconds, fit = once(partial(reversible(tol=0.05).sample, 400, **options))
    table, divergences = fit.summary(), count_divergences(fit.idata)
    mixing = f"least bulk ESS {table['ess_bulk'].min():.0f}, {divergences} divergences"
    line("2 × 400 NUTS draws after 250 of tuning, tol 0.05", f"{seconds:.0f} s; {mixing}", "")


def main():
    growth("depth, at one rule", [2, 3, 4, 6, 8, 12], partial(by_depth, one_rule=True))
    growth("depth, at the default tol", [2, 3, 4, 6, 8, 12], by_depth)
    growth("visits", [15, 30, 60, 120], by_visits)
    model = reversible()
    seconds, fit = once(partial(model.fit_ml, starts=1, progressbar=False))
    markov = np.ravel([(0.0, scale) for scale in (2.06, 3.16, 1.49, 1.07, 3.21, 2.04, 1.18)])
    heading("reversible Weibull model, 622 patients", "pymc_ms", "target")
    line("gradient at shapes of 1", f"{gradient_ms(model, markov):.0f} ms", "30 ms")
    line("gradient at the ML estimates", f"{gradient_ms(model, fit.estimates):.0f} ms", "30 ms")
    line("one ML search, with Hessian", f"{seconds:.0f} s, to {fit.loglik:.3f}", "")
    if "--posterior" in sys.argv:
        posterior()


if __name__ == "__main__":
    main()
