"""Many searches at once: their trials go to the engine in batches, spread over the cores."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.model import State, System
from jaxinv.policies import Rule
from jaxinv.search.scoring import Search, Trial
from jaxinv.simulate.evaluate import Sample, Scores, run_policies
from jaxinv.simulate.spread import in_batches

T = TypeVar("T")
UNDER_WAY = 256  # searches; enough to fill the batches as they drift apart
DRAWN = np.full(256, -1, np.int32)  # in place of given demands, so that replays share the code


def together(
    searches: Sequence[Search[T]], support: int, progress: Callable[[int], Any] | None = None
) -> list[T]:
    """What each search returns. None depends on the others. A trial must fit its scorer's width.

    `support`, the length of the longest pmf, bounds how many searches are held in memory at once.
    """
    found: dict[int, T] = {}
    at_once = min(max(2**22 // support, 1), UNDER_WAY)
    for first in range(0, len(searches), at_once):
        answers: Any = ((i, None) for i in range(len(searches))[first : first + at_once])
        while answers:
            trials = {}
            for i, scores in answers:
                try:
                    trials[i] = searches[i].send(scores)
                except StopIteration as end:
                    found[i] = end.value
                    if progress is not None:
                        progress(1)
            answers = trials and _answer(trials)
    return [found[i] for i in range(len(searches))]


def _answer(trials: dict[int, Trial]) -> Iterator[tuple[int, Scores]]:
    alike, key_words = defaultdict(dict), {}
    for i, trial in trials.items():
        scorer, key = trial.scorer, trial.key
        demands = DRAWN if scorer.demands is None else scorer.demands
        if id(key) not in key_words:
            key_words[id(key)] = np.asarray(jax.random.key_data(key))
        row = key_words[id(key)], scorer.system, trial.policy, scorer.start, trial.edges, demands
        sizes = scorer.width, len(scorer.system.demand.pmf), len(demands), scorer.system.lead_time
        alike[str(jax.random.key_impl(key)), scorer.seeds, scorer.rule, sizes][i] = row
    for (kind_of_key, seeds, *_), rows in alike.items():
        answers = in_batches(_run, list(rows.values()), kind_of_key, seeds)
        for i, scores in zip(rows, answers, strict=True):
            yield i, jax.tree.map(lambda x, i=i: x[: len(trials[i].points)], scores)


def _run(row: tuple[Array, System, Rule, State, Array, Array], kind: str, seeds: int) -> Scores:
    key, system, policy, start, edges, demands = row
    key = jax.random.wrap_key_data(key, impl=kind)
    return run_policies(key, system, policy, Sample(start, edges, seeds, demands), keep=True)
