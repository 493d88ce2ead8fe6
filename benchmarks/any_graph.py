"""How the cost of a semi-Markov gradient grows with depth, with visits and with cycles."""

from functools import partial

import numpy as np

import pymc_ms as ms

from measuring import heading, in_turns, line
from support import frame_of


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


def main():
    growth("depth, at one rule", [2, 3, 4, 6, 8, 12], partial(by_depth, one_rule=True))
    growth("depth, at the default tol", [2, 3, 4, 6, 8, 12], by_depth)
    growth("visits", [15, 30, 60, 120], by_visits)


if __name__ == "__main__":
    main()
