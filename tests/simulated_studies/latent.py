"""Questions on missing covariates and frailties, each as a plain sum over complete models.

The other questions hold those complete models against the simulator.
"""

import pickle

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax
from simulated_studies.questions import Question

from pymc_ms.likelihood._objective import MarginalObjective

LACKING = 6
#: The column, its model's coefficients, and some values with their log probabilities.
STEPS = np.linspace(-6, 6, 33)
KINDS = {
    "category": ("flag", {"flag.logit[Intercept]": 0.4}, [False, True], np.log(softmax([0, 0.4]))),
    "number": (
        "x",
        {"x.mu[Intercept]": 0.2, "x.log_sigma[Intercept]": np.log(0.3)},
        0.2 + 0.3 * STEPS,
        np.log(softmax(-(STEPS**2) / 2)),
    ),
}


def imputed(study, rows, random):
    o = study.options
    if o.latent not in KINDS or o.learnt or study.slow:
        return
    column, values, nodes, logs = KINDS[o.latent]
    chosen = rows["subject"].unique()[:LACKING]
    own, time = rows[rows["subject"].isin(chosen)], [rows["time"].max() + study.unit / 2]
    copies = [
        own.assign(subject=own["subject"] + 1000 * (k + 1), **{column: v})
        for k, v in enumerate(nodes)
    ]

    def both(a):
        weights = own.groupby("subject")["weight"].first().to_numpy() if o.weights else 1
        whole = a.model_of(a.panel_of(pd.concat([*copies, rows], ignore_index=True)))
        terms = whole.loglik(a.values, True)[: len(nodes) * LACKING].reshape(-1, LACKING)
        terms = terms / weights + logs[:, None]
        later = a.fit.predict(a.panel_of(pd.concat(copies, ignore_index=True)), time).estimate
        later = softmax(terms, axis=0)[..., None] * later.to_numpy().reshape(*terms.shape, -1)
        blank = rows.assign(**{column: rows[column].mask(rows["subject"].isin(chosen))})
        model = a.model_of(a.panel_of(blank), impute={column: "1"})
        fit = pickle.loads(pickle.dumps(model.at(a.values | values)))
        found = fit.predict(a.panel_of(blank.loc[own.index]), time).estimate.to_numpy()[:, 0]
        loglik = model.loglik(a.values | values, True)[:LACKING] / weights
        assert len(fit.simulate(seed=1).subjects) == len(a.panel.subjects)
        return np.r_[loglik - logsumexp(terms, axis=0), (found - later.sum(axis=0)).ravel()]

    yield Question(f"impute a {o.latent}", both, np.zeros(1), 3e-4, warns=None, twin=False)


def frailty(study, rows, random):
    if study.options.latent != "frailty" or study.slow:
        return

    def both(a):
        model = a.model_of(a.panel, " + (1 | subject)")
        size, weights = len(a.values), a.panel._data.weights
        given = np.array([a.values[name] for name in model.coefficients[:size]] + [0.4])
        effects = np.outer(0.4 * STEPS, np.ones(len(weights)))
        terms = np.array([model.loglik(np.r_[given, own], True) / weights for own in effects])
        objective = MarginalObjective(model._study, True)
        found = objective.value_and_gradient(given, objective.choose_rule(given).quadrature)[0]
        return np.array([found - logsumexp(terms + KINDS["number"][3][:, None], axis=0) @ weights])

    yield Question("frailty", both, np.zeros(1), 2e-3, warns=None, twin=False)


ALL = [imputed, frailty]
