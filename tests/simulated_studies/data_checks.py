"""Questions on the likelihood, on simulated panels, and on the checks of fit."""

from copy import deepcopy
from functools import partial

import numpy as np
from simulated_studies.generator import FAMILIES
from simulated_studies.questions import Question, Z, mean

import pymc_ms as ms


def score(study, analysis, panel, rows, others):
    """z-scores of the identity E[L(θ')/L(θ)] = 1, which holds for any θ' if the data are from θ.

    For θ' near θ it says that the score has mean 0 in that direction.
    """
    model = analysis.model if panel is analysis.panel else analysis.model_of(panel)
    weights = (
        panel.frame.groupby("subject")["weight"].first()[list(panel.subjects)].to_numpy()
        if study.options.weights
        else 1
    )
    truth = analysis.true_values(study, rows)
    base, found = model.loglik(truth, pointwise=True), []
    for other in others:
        moved = analysis.true_values(other, rows)
        change = np.expm1((model.loglik(moved, pointwise=True) - base) / weights)
        found.append(change.sum() / np.sqrt((change**2).sum() + 1e-4))
    return np.array(found)


def nearby(study, random):
    """Two studies near this one: with faster transitions, and with slightly other effects."""
    faster, other = deepcopy(study), deepcopy(study)
    for way in faster.transitions:
        way.parameters[FAMILIES[way.family][0]].intercept += (
            0.03 if "rate" in way.parameters else -0.03
        )
    for way in other.transitions:
        for part in [*way.parameters.values(), way.ph]:
            before = np.mean(part(study.typical))
            part.effects = [
                (term, name, b * random.choice([0.9, 1.1])) for term, name, b in part.effects
            ]
            part.intercept += before - np.mean(part(study.typical))
    return [faster, other]


def likelihood(study, rows, random):
    moves = nearby(study, random)
    yield Question(
        "score", lambda a: score(study, a, a.panel, rows, moves), np.zeros(2), Z, twin=False
    )


def simulation(study, rows, random):
    """`simulate`: its rows obey the likelihood, and its paths agree with the simulator's."""
    o, moves = study.options, nearby(study, random)

    def rows_score(a):
        panel = a.fit.simulate(seed=study.seed)
        return score(study, a, panel, panel.frame, moves)

    yield Question("score of simulate()", rows_score, np.zeros(2), Z, needs_data=True, twin=False)
    if o.entry != "at origin" or study.initial or o.weights:
        return
    lag, who = 0.45 * study.unit, np.tile(np.arange(study.size), 40)
    paths = study.simulate(
        study.people[who],
        study.own_first[who],
        study.origins[who],
        study.origins[who] + lag,
        random,
    )
    right, limit = mean([paths.state_at(study.origins[who] + lag) == s for s in study.states])

    def occupied(a):
        found = []
        for seed in range(4):
            moves = a.fit.simulate(seed=seed).paths
            since = moves["time"] - moves.groupby("subject")["time"].transform("min")
            found += list(moves[since <= lag].groupby("subject")["state"].last())
        return np.array([np.mean([state == label for state in found]) for label in a.labels])

    yield Question(
        "paths of simulate()", occupied, right, limit * np.sqrt(11), needs_data=True, twin=False
    )


def checks(study, rows, random):
    """No check rejects the truth. The p-values of many studies are judged together."""
    o, size = study.options, rows["subject"].nunique()
    if study.slow:
        return
    # A subject with a weight of 3 has one path, not three, so the data vary more than counts do.
    limit = Z * (1 + o.weights)

    def distance(table, observed, expected):
        error = np.maximum((table["upper"] - table["lower"]) / 4, 3 / size)
        return np.array([((table[observed] - table[expected]) / error).abs().max(skipna=False)])

    def prevalence(a):
        table = a.fit.prevalence(study.unit * np.array([1, 2]), since_start=True).table
        return distance(table, "observed", "expected")

    def kaplan_meier(a):
        table = a.fit.kaplan_meier().table
        return distance(table[table["time"] < 2 * study.unit], "kaplan_meier", "fitted")

    def p_value(name, call):
        def ask(a):
            return np.log10([call(a.fit, 999, seed=study.seed).p_value])

        # NaN is the answer, with a warning, where there is nothing to test.
        return Question(f"p-value of {name}", ask, np.full(1, np.nan), 0, True, None, twin=False)

    yield Question("prevalence", prevalence, np.zeros(1), limit, needs_data=True, twin=False)
    if study.exact:
        yield Question("kaplan_meier", kaplan_meier, np.zeros(1), limit, needs_data=True)
    if not o.weights:
        yield p_value("predictive_check", partial(ms.Fit.predictive_check, table="visits"))
        if study.exact:
            yield p_value("goodness_of_fit", ms.Fit.goodness_of_fit)


ALL = [likelihood, simulation, checks]
