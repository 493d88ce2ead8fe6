"""The public interface as plain data: every name, and the parameters of everything callable."""

import inspect
import warnings

import pymc_ms as ms


def held_objects():
    """One object of each public class, and of each kind that public calls return."""
    edges = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
    rows = ms.datasets.cav(progressive=True).replace({"state": {"mild": "ill", "severe": "ill"}})
    panel = ms.Panel(
        rows[rows["id"].isin(rows["id"].unique()[:150])], "id", time="years", exact=["dead"]
    )
    model = ms.Model(dict.fromkeys(edges, ms.Exponential()), panel)
    larger = ms.Model(dict.fromkeys(edges, ms.Exponential("ihd")), panel)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        fit = model.fit_ml(starts=1)
        estimate = ms.npmle(edges, panel, tol=0.1)
        return {
            "a panel": panel,
            "a model": model,
            "a fit": fit,
            "a mode": fit.modes[0],
            "a prediction": fit.occupancy([1]),
            "an npmle": estimate,
            "an npmle's prediction": estimate.occupancy([1]),
            "goodness_of_fit()": fit.goodness_of_fit(20, seed=0),
            "predictive_check()": fit.predictive_check(20, seed=0),
            "prevalence()": fit.prevalence([1], replicates=20),
            "kaplan_meier()": fit.kaplan_meier(),
            "likelihood_ratio_test()": ms.likelihood_ratio_test(fit, larger.fit_ml(starts=1)),
            "between()": ms.between(1, 2),
        }, {
            "panel.frame": panel.frame,
            "cav()": ms.datasets.cav(),
            "cav(progressive=True)": ms.datasets.cav(progressive=True),
            "psor()": ms.datasets.psor(),
            "fit.summary()": fit.summary(),
            "influence().table": fit.influence().table,
            "fit.profile_intervals()": fit.profile_intervals("well->ill*"),
            "prediction.summary()": fit.occupancy([1], draws=10).summary(),
            "npmle.intervals": estimate.intervals,
            "npmle.occupancy().summary()": estimate.occupancy([1]).summary(),
            "prevalence().table": fit.prevalence([1], replicates=20).table,
            "kaplan_meier().table": fit.kaplan_meier().table,
            "simulate().paths": fit.simulate(seed=0).paths,
            "compare()": ms.compare({"a": fit, "b": fit}),
        }


def owners(held):
    """Everything whose members users reach, by the name that the record gives it."""
    exported = {name: getattr(ms, name) for name in ms.__all__}
    classes = {
        name: value
        for name, value in exported.items()
        if inspect.isclass(value) and not issubclass(value, Exception)
    }
    return {"pymc_ms": ms, "datasets": ms.datasets} | classes | held


def parameters(function):
    """[name, kind, default] for each parameter. The default is its repr, or None if required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(owner):
    """Each public member's parameters; None for one that users do not call."""
    if inspect.ismodule(owner):
        names = owner.__all__
    else:
        names = [name for name in dir(owner) if not name.startswith("_")]
    found = {}
    for name in names:
        member = inspect.getattr_static(owner, name)
        if isinstance(member, classmethod | staticmethod) or inspect.isfunction(member):
            found[name] = parameters(getattr(owner, name))
        elif inspect.isclass(member) and not issubclass(member, Exception | ms.Fit):
            found[name] = parameters(member)  # but for Fit, which only a model makes
        else:
            found[name] = None
    return found


def breaks(released, now):
    """The ways in which a call that bound to the released parameters would now go wrong."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    kinds = {kind for _, kind, _ in now}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"takes no *{name} any more"
        elif name not in by_name:
            yield f"{name} is gone"
        else:
            new_place, new_kind, new_default = by_name[name]
            if kind.startswith("POSITIONAL") and (
                new_place != place or not new_kind.startswith("POSITIONAL")
            ):
                yield f"{name} has moved"
            if "KEYWORD" in kind and "KEYWORD" not in new_kind:
                yield f"{name} cannot be passed by name"
            if default is not None and new_default is None:
                yield f"{name} is now required"
            elif default is not None and new_default != default:
                yield f"{name} has another default"
    known = {name for name, _, _ in released}
    for name, kind, default in now:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"
