"""A cohort that workers read in partitions, of which the driver sees only a sample.

The sample has a random part, and subjects who show every level and extreme. It settles how the
formulas are coded, the scales of the default priors, and where searches start. The likelihood, the
counts and every check of the rows are over all subjects.
"""

import pickle
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import collected, count, listing, silenced, warn
from pymc_ms.data.files._partitions import Partitions, covering, is_sampled, panel_of
from pymc_ms.design._assumptions import check_assumptions
from pymc_ms.design._exposure import measure_exposure
from pymc_ms.design._specification import Specification
from pymc_ms.design._study import Study
from pymc_ms.design.formulas._frozen import Computed, Lookup
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.errors import DataError, DataWarning, ModelError
from pymc_ms.likelihood._dask import DaskObjective, Shard, check_client
from pymc_ms.likelihood._imputing import evaluator_for

#: The random subjects in the sample. A cohort of up to twice as many is its own sample.
SAMPLE = 10_000


class Cohort:
    """Its `study` is that of the sample, until `objective` has given it the whole's counts."""

    def __init__(self, specification: Specification, partitions: Partitions, client: Any) -> None:
        if client is None:
            raise ModelError(
                "A partitioned panel is read by a cluster's workers. Pass a "
                "dask.distributed.Client as client=."
            )
        self._client, self._partitions = check_client(client), partitions
        frame, options = partitions
        self._parts = frame.to_delayed()
        ranges = [own for own in self._each(_range_of, options["subject"]) if own[0]]
        if not ranges:
            raise DataError("The data have no rows. Check the filter that made them.")
        if _overlap(ranges):  # a subject's rows must be together
            self._parts = frame.shuffle(options["subject"], shuffle_method="tasks").to_delayed()
            ranges = [own for own in self._each(_range_of, options["subject"]) if own[0]]
        self._n_subjects = sum(own[0] for own in ranges)
        fraction = 1.0 if self._n_subjects <= 2 * SAMPLE else SAMPLE / self._n_subjects
        formulas = (formula for formula, _ in specification.formulas)
        names = [c for f in formulas for c in columns_named(f, frame.columns).values()]
        random = []
        covers: list[pd.DataFrame] = []
        for sampled, cover in filter(None, self._each(_survey, options, names, fraction)):
            random.append(sampled)
            covers = [covering(pd.concat([*covers, cover]), options, names)]
        rows = pd.concat(random)
        rows = pd.concat([rows, covers[0][~is_sampled(covers[0][options["subject"]], fraction)]])
        with silenced(DataWarning):  # the workers give those of the rows, for all subjects
            panel = panel_of(rows, options)
        with collected() as self._said:
            self.study = Study(specification, panel)
        if fraction < 1:
            _check_learning(self.study)

    def objective(self) -> DaskObjective:
        """Have the workers check and keep all the subjects."""
        from dask import delayed  # an optional dependency

        study, options = self.study, self._partitions.options
        template = delayed(pickle.dumps(study.part(np.arange(1))), traverse=False)
        share = (
            study.specification.options.tol and study.specification.options.tol / self._n_subjects
        )
        parts = self._parts

        def make() -> list[Any]:
            each = (options, template, share, self._n_subjects)
            return self._client.compute([delayed(_shard, pure=False)(p, *each) for p in parts])

        objective = DaskObjective(study, self._client, make)
        sizes, events, origins, messages = zip(*objective.summaries(), strict=True)
        _repeat([message for own in messages for message in own], self._said)
        size = sum(n for n, _ in sizes), sum(weight for _, weight in sizes)
        ends = np.concatenate(origins)
        study.stand_for(
            size, np.sum(events, axis=0), (ends.min(), ends.max()), repr(self._partitions)
        )
        return objective

    def _each(self, task: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        """By partition. Results are fetched one at a time, so that few are here at once."""
        from dask import delayed

        futures = self._client.compute([delayed(task)(part, *arguments) for part in self._parts])
        while futures:
            yield futures.pop(0).result()


def _range_of(frame: pd.DataFrame, subject: Any) -> tuple[Any, ...]:
    labels = np.asarray(frame[subject].dropna().unique())
    return (len(labels), labels.min(), labels.max()) if len(labels) else (0,)


def _overlap(ranges: list[tuple[Any, ...]]) -> bool:
    ends = sorted(own[1:] for own in ranges)
    return any(later[0] <= earlier[1] for earlier, later in zip(ends, ends[1:], strict=False))


def _survey(frame: pd.DataFrame, options: Any, names: Sequence[Any], fraction: float) -> Any:
    if not len(frame):
        return None
    return frame[is_sampled(frame[options["subject"]], fraction)], covering(frame, options, names)


def _shard(
    frame: pd.DataFrame, options: Any, template: bytes, share: float | None, n_subjects: int
) -> Shard | None:
    if not len(frame):
        return None
    with collected() as messages:
        study = pickle.loads(template).on(panel_of(frame, options))
        check_assumptions(study.panel, study.design.seen_process, study.histories)
    weights, histories, left_out = study.weights, study.histories, study.left_out
    counted = weights[~left_out.subjects] if left_out else weights
    study.tol = (
        share * len(weights)
        if share
        else max(1e-3 * len(weights) / n_subjects, 1e-6 * counted.sum())
    )
    events = np.zeros(len(study.graph.edges))
    if weights[histories.subject_of[histories.starts_gap & ~histories.before_entry]].any():
        events = measure_exposure(study.graph, histories, weights).events
    origins = np.unique(histories.origins[weights > 0])
    summary = (
        (len(counted), float(counted.sum())),
        events,
        np.r_[origins[:1], origins[-1:]],
        messages,
    )
    return Shard(evaluator_for(study), summary)


def _repeat(messages: list[tuple[str, Any]], own: list[tuple[str, Any]]) -> None:
    """Each kind of the workers' warnings once, and those of the sample that none of them gave."""
    kinds: dict[str, list[tuple[str, Any]]] = {}
    for message in messages:
        kinds.setdefault(_kind(message[0]), []).append(message)
    for (text, category), *more in kinds.values():
        others = f", and {count(len(more), 'other')} said the same" * bool(more)
        warn(f"{text} (That is in one partition{others}.)", category)
    for text, category in own:
        if _kind(text) not in kinds:
            warn(text, category)


def _kind(message: str) -> str:
    """Its last words, which give the remedy; without numbers or quoted labels."""
    return re.sub(r"'[^']*'|\d+|\W|and \d[\d,]* more|s\b", "", message)[-40:]


def _check_learning(study: Study) -> None:
    learnt = {text: own for (_, text), own in study.design.covariates.learnt().items()}
    for text, own in learnt.items():
        if any(isinstance(value, Lookup | Computed) for value in own.frozen.values()):
            raise ModelError(
                f"{text!r} reads the data as a whole, which no worker holds. Compute it as a "
                "column of the Dask DataFrame."
            )
    texts = [
        t
        for t, own in learnt.items()
        if own.frozen or (any(own.states.values()) and not t.startswith("C("))
    ]
    if texts:
        warn(
            f"{listing(texts)} takes its centre, scale or knots from a sample of "
            f"{len(study.weights):,} subjects, and not from all. The fit is as valid, but its "
            "coefficients are on that scale. Write those as numbers to choose them yourself.",
            DataWarning,
        )
