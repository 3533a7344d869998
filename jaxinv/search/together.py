"""Many searches at once: their trials go to the engine in batches, spread over the cores."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Progress
from jaxinv.search.scoring import Call, Search, Trial
from jaxinv.simulate.evaluate import run_policies
from jaxinv.simulate.hashing import words_of
from jaxinv.simulate.statistics import Scores
from jaxinv.simulate.workers import in_batches

T = TypeVar("T")
UNDER_WAY = 256  # searches; enough to fill the batches as they drift apart


def together(
    searches: Sequence[Search[T]], support: int, progress: Progress | None = None
) -> list[T]:
    """What each search returns. None depends on the others. A trial must fit its scorer's width.

    `support`, the length of the longest pmf, bounds how many searches are held in memory at once.
    """
    found: dict[int, T] = {}
    at_once = min(max(2**22 // support, 1), UNDER_WAY)
    for first in range(0, len(searches), at_once):
        answers: Iterable[tuple[int, Scores | None]] = (
            (i, None) for i in range(len(searches))[first : first + at_once]
        )
        while answers:
            trials = {}
            for i, scores in answers:
                try:
                    trials[i] = next(searches[i]) if scores is None else searches[i].send(scores)
                except StopIteration as end:
                    found[i] = end.value
                    if progress is not None:
                        progress(1)
            answers = _answer(trials) if trials else ()
    return [found[i] for i in range(len(searches))]


def _answer(trials: dict[int, Trial]) -> Iterator[tuple[int, Scores]]:
    alike: dict[tuple[int, Hashable], dict[int, tuple[Array, Call]]] = defaultdict(dict)
    for i, trial in trials.items():
        call = trial.call
        leaves, structure = jax.tree.flatten(call)
        shapes = structure, *map(np.shape, leaves)
        alike[trial.scorer.seeds, shapes][i] = words_of(trial.key), call
    for (seeds, _), rows in alike.items():
        for i, scores in zip(rows, in_batches(_run, list(rows.values()), seeds), strict=True):
            yield i, jax.tree.map(lambda x, i=i: x[: len(trials[i].points)], scores)


def _run(row: tuple[Array, Call], seeds: int) -> Scores:
    key, call = row
    return run_policies(key, call.model, call.policies, call.sample(seeds))
