"""A model's subjects in shards on Dask workers. Only coefficients and sums travel."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.likelihood._accuracy import Choice
from pymc_ms.likelihood._imputing import evaluator_for
from pymc_ms.likelihood._marginal import Marginal, check_one_factor
from pymc_ms.likelihood._objective import Objective

#: The number of shards does not depend on the cluster, so neither does any result.
_SUBJECTS_A_SHARD, _FEWEST_SHARDS = 25_000, 4
_RULES_KEPT, _ATTEMPTS = 4, 3


class _Recipe(NamedTuple):
    """Stands for a rule. A shard that lacks the rule, on a new worker, chooses it again."""

    #: One row or more.
    coefficients: tuple[tuple[float, ...], ...]
    looser: float


class Shard:
    """Some subjects. Their plan and their rules are made where they are used."""

    def __init__(self, evaluator: Any, summary: Any = None) -> None:
        self.evaluator, self.summary = evaluator, summary
        self._choices: dict[_Recipe, Choice] = {}

    def __sizeof__(self) -> int:
        """Roughly, so that the scheduler moves tasks to a shard, and not the shard to them."""
        return 4 * self.evaluator.design.linear.columns.nbytes + 500 * len(self.evaluator.weights)

    def choice(self, recipe: _Recipe) -> Choice:
        with _CHOOSING:
            found = self._choices.pop(recipe, None)
        if found is None:
            found = self.evaluator.choose_rule(np.array(recipe.coefficients), looser=recipe.looser)
        with _CHOOSING:
            self._choices = dict([*self._choices.items(), (recipe, found)][-_RULES_KEPT:])
        return found


_CHOOSING = threading.Lock()


def _with_rule(shard: Shard, method: str, coefficients: NDArray, recipe: _Recipe) -> Any:
    return getattr(shard.evaluator, method)(coefficients, shard.choice(recipe).quadrature)


def _error_of(shard: Shard, recipe: _Recipe) -> float:
    return shard.choice(recipe).error


def _ask(shard: Shard, method: str, *arguments: Any) -> Any:
    return getattr(shard.evaluator, method)(*arguments)


def _facts(shard: Shard) -> tuple[bool, bool, Any]:
    return shard.evaluator.is_exact, shard.evaluator.has_cycles, shard.summary


def check_client(client: Any) -> Any:
    """Itself, if it is a Dask client."""
    if not all(hasattr(client, name) for name in ("scatter", "submit", "gather")):
        raise ModelError(f"client= takes a dask.distributed.Client, not {client!r}.")
    return client


class DaskObjective(Objective):
    """The same likelihood, evaluated on a cluster. Lost shards are made again.

    They are sent from the study here; or the workers make them, when ``make`` is called. With
    ``is_signed`` given, as in `Spreads`, random effects are integrated out.
    """

    def __init__(
        self,
        study: Study,
        client: Any,
        make: Callable[[], list[Any]] | None = None,
        is_signed: bool | None = None,
    ) -> None:
        size = len(study.weights)
        count = min(max(-(-size // _SUBJECTS_A_SHARD), _FEWEST_SHARDS), size)
        self.study, self.is_parallel, self.client = study, True, check_client(client)
        self._members, self._make = np.array_split(np.arange(size), count), make
        self._whole = study
        self._evaluator: Callable[[Study], Any] = evaluator_for
        if is_signed is not None:  # a group stays on one shard
            groups = check_one_factor(study)
            each = np.array_split(np.unique(groups), count)
            self._members = [np.flatnonzero(np.isin(groups, own)) for own in each if len(own)]
            self.study, self._evaluator = study.marginal(), partial(Marginal, is_signed=is_signed)
        self._shards: list[Any] = [None] * len(self._members)
        exact, cyclic, self._summaries = zip(*self._on_shards(_facts), strict=True)
        self._is_exact, self._has_cycles = all(exact), any(cyclic)

    def summaries(self) -> tuple[Any, ...]:
        """What each shard was made with."""
        return self._summaries

    @property
    def has_cycles(self) -> bool:
        return self._has_cycles

    def totals(self, draws: NDArray, rule: Any) -> NDArray:
        return np.sum(self._on_shards(_with_rule, "totals", draws, rule), axis=0)

    @property
    def is_exact(self) -> bool:
        return self._is_exact

    def pointwise(self, coefficients: NDArray, rule: Any) -> NDArray:
        return np.concatenate(self._on_shards(_with_rule, "pointwise", coefficients, rule))

    def value_and_gradient(self, coefficients: NDArray, rule: Any) -> tuple[float, NDArray]:
        terms = self._on_shards(_with_rule, "value_and_gradient", coefficients, rule)
        value, gradient = (sum(column) for column in zip(*terms, strict=True))
        return value, gradient * np.isfinite(value)

    def information(self, coefficients: NDArray, rule: Any) -> NDArray:
        return np.sum(self._on_shards(_with_rule, "information", coefficients, rule), axis=0)

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        recipe: Any = _Recipe(tuple(map(tuple, np.atleast_2d(coefficients).tolist())), looser)
        return Choice(recipe, sum(self._on_shards(_error_of, recipe)))

    def error_at(self, coefficients: NDArray, rule: Any) -> float:
        return sum(self._on_shards(_with_rule, "error_at", coefficients, rule))

    def is_near(self, coefficients: NDArray, anchor: NDArray) -> bool:
        return all(self._on_shards(_ask, "is_near", coefficients, anchor))

    def _on_shards(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        from distributed import KilledWorker  # an optional dependency

        for _ in range(_ATTEMPTS):
            try:
                self._send_missing()
                calls = [
                    self.client.submit(_call, shard, _Task(task, arguments), pure=False)
                    for shard in self._shards
                ]
                return [own for own in self.client.gather(calls) if own is not None]
            except (CancelledError, KilledWorker, OSError) as error:
                cause, self._shards = error, [None] * len(self._shards)
        raise ModelError(
            f"The Dask cluster lost the model's data {_ATTEMPTS} times ({cause!r}). Check that it "
            "has workers, and that they have enough memory; then call this again."
        )

    def _send_missing(self) -> None:
        if self.client.status != "running":
            raise ModelError("The Dask client is closed. Make the Model again with a running one.")
        if self._make is not None:  # Dask itself makes again what a worker took along
            self._shards = self._make() if self._shards[0] is None else self._shards
            return
        for index, members in enumerate(self._members):
            if self._shards[index] is None or self._shards[index].status != "finished":
                shard = Shard(self._evaluator(self._whole.part(members)))
                self._shards[index] = self.client.scatter(shard, hash=False, timeout=30)


class _Task:
    """A function and its arguments, in a form that Dask does not look into."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments


def _call(shard: Shard | None, task: _Task) -> Any:
    """An empty partition has no shard."""
    return None if shard is None else task.function(shard, *task.arguments)
