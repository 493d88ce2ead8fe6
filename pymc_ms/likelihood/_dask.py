"""A model's subjects in shards on Dask workers. Only coefficients and sums travel."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._study import Problem
from pymc_ms.errors import ModelError
from pymc_ms.likelihood._accuracy import Choice

#: The number of shards does not depend on the cluster, so neither does any result.
_SUBJECTS_A_SHARD, _FEWEST_SHARDS = 25_000, 4
_RULES_KEPT, _ATTEMPTS = 4, 3


class _Recipe(NamedTuple):
    """Stands for a rule. A shard that lacks the rule, on a new worker, chooses it again."""

    coefficients: tuple[float, ...]
    looser: float


class _Shard:
    """Some subjects. Their plan and their rules are made where they are used."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._choices: dict[_Recipe, Choice] = {}

    def choice(self, recipe: _Recipe) -> Choice:
        with _CHOOSING:
            found = self._choices.pop(recipe, None)
        if found is None:
            found = self.problem.choose_rule(np.array(recipe.coefficients), looser=recipe.looser)
        with _CHOOSING:
            self._choices = dict([*self._choices.items(), (recipe, found)][-_RULES_KEPT:])
        return found


_CHOOSING = threading.Lock()


def _with_rule(shard: _Shard, method: Any, coefficients: NDArray, recipe: _Recipe) -> Any:
    return method(shard.problem, coefficients, shard.choice(recipe).quadrature)


def _error_of(shard: _Shard, recipe: _Recipe) -> float:
    return shard.choice(recipe).error


def _ask(shard: _Shard, method: Any, *arguments: Any) -> Any:
    return method(shard.problem, *arguments)


def _is_exact(problem: Problem) -> bool:
    return problem.is_exact


class ShardedProblem(Problem):
    """The same likelihood, evaluated on a cluster. Lost shards are sent again."""

    def __init__(self, whole: Problem, client: Any) -> None:
        if not all(hasattr(client, name) for name in ("scatter", "submit", "gather")):
            raise ModelError(f"client= takes a dask.distributed.Client, not {client!r}.")
        vars(self).update(vars(whole))
        size = len(self.weights)
        count = min(max(-(-size // _SUBJECTS_A_SHARD), _FEWEST_SHARDS), size)
        self._whole, self._client = whole, client
        self._members = np.array_split(np.arange(size), count)
        self._shards: list[Any] = [None] * count
        self._is_exact = all(self._on_shards(_ask, _is_exact))

    @property
    def is_exact(self) -> bool:
        return self._is_exact

    def part(self, subjects: NDArray) -> Problem:
        return self._whole.part(subjects)

    def pointwise(self, coefficients: NDArray, rule: Any) -> NDArray:
        return np.concatenate(self._on_shards(_with_rule, Problem.pointwise, coefficients, rule))

    def value_and_gradient(self, coefficients: NDArray, rule: Any) -> tuple[float, NDArray]:
        terms = self._on_shards(_with_rule, Problem.value_and_gradient, coefficients, rule)
        value, gradient = (sum(column) for column in zip(*terms, strict=True))
        return value, gradient * np.isfinite(value)

    def information(self, coefficients: NDArray, rule: Any) -> NDArray:
        return np.sum(self._on_shards(_with_rule, Problem.information, coefficients, rule), axis=0)

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        recipe: Any = _Recipe(tuple(coefficients.tolist()), looser)
        return Choice(recipe, sum(self._on_shards(_error_of, recipe)))

    def error_at(self, coefficients: NDArray, rule: Any) -> float:
        return sum(self._on_shards(_with_rule, Problem.error_at, coefficients, rule))

    def is_near(self, coefficients: NDArray, anchor: NDArray) -> bool:
        return all(self._on_shards(_ask, Problem.is_near, coefficients, anchor))

    def _on_shards(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        from distributed import KilledWorker  # an optional dependency

        for _ in range(_ATTEMPTS):
            try:
                self._send_missing()
                calls = [
                    self._client.submit(_call, shard, _Task(task, arguments), pure=False)
                    for shard in self._shards
                ]
                return self._client.gather(calls)
            except (CancelledError, KilledWorker, OSError) as error:
                cause, self._shards = error, [None] * len(self._shards)
        raise ModelError(
            f"The Dask cluster lost the model's data {_ATTEMPTS} times ({cause!r}). Check that it "
            "has workers, and that they have enough memory; then call this again."
        )

    def _send_missing(self) -> None:
        if self._client.status != "running":
            raise ModelError("The Dask client is closed. Make the Model again with a running one.")
        for index, members in enumerate(self._members):
            if self._shards[index] is None or self._shards[index].status != "finished":
                shard = _Shard(self._whole.part(members).without_scaling())
                self._shards[index] = self._client.scatter(shard, hash=False, timeout=30)


class _Task:
    """A function and its arguments, in a form that Dask does not look into."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments


def _call(shard: _Shard, task: _Task) -> Any:
    return task.function(shard, *task.arguments)
