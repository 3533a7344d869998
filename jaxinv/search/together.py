"""Many searches at once: their trials go to the engine in batches, spread over the cores."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.model.checks import Progress
from jaxinv.policies.family import Family
from jaxinv.search.scoring import Call, Search, Trial, run_call
from jaxinv.simulate.evaluate import Scores
from jaxinv.simulate.spread import in_batches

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
    alike: dict[tuple[int, int, Family, object], dict[int, Call]] = defaultdict(dict)
    for i, trial in trials.items():
        (call,), scorer = trial.calls, trial.scorer
        sizes = (
            len(scorer.system.demand.pmf),
            len(scorer.demands),
            scorer.system.lead_time,
            scorer.system.supplier,
        )
        alike[id(trial.key), scorer.seeds, scorer.family, (scorer.width, *sizes)][i] = call
    for (_, seeds, *_), calls in alike.items():
        key = trials[next(iter(calls))].key
        words, kind = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
        answers = in_batches(_run, [(words, call) for call in calls.values()], kind, seeds)
        for i, scores in zip(calls, answers, strict=True):
            yield i, jax.tree.map(lambda x, i=i: x[: len(trials[i].points)], scores)


def _run(row: tuple[Array, Call], kind: str, seeds: int) -> Scores:
    return run_call(jax.random.wrap_key_data(row[0], impl=kind), seeds, row[1])
