"""Many searches at once: their trials go to the engine in batches, spread over the devices."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.search.scoring import Scores, Search, Trial
from jaxinv.simulate import backend
from jaxinv.simulate.evaluate import run_policies
from jaxinv.simulate.noise import CHUNK
from jaxinv.simulate.tiling import MEMORY, choose_tiling

T = TypeVar("T")
BATCH = 32  # trials in a call
UNDER_WAY = 8 * BATCH  # searches; enough to fill the batches as they drift apart
DRAWN = np.full(CHUNK, -1, np.int32)  # in place of given demands, so that replays share the code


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
    """All batches are started first, so that the devices work on while the host reads."""
    alike = defaultdict(list)
    for i, (scorer, key, _, _) in trials.items():
        sizes = len(scorer.system.demand.pmf), len(_demands(trials[i])), scorer.system.lead_time
        alike[id(key), scorer.rule, scorer.seeds, scorer.width, sizes].append(i)
    batches = [
        x[first : first + BATCH] for x in alike.values() for first in range(0, len(x), BATCH)
    ]
    for batch, running in [(batch, _start([trials[i] for i in batch])) for batch in batches]:
        leaves, structure = jax.tree.flatten(jax.device_get(running))
        for row, i in enumerate(batch):
            yield (
                i,
                jax.tree.unflatten(structure, [x[row, : len(trials[i].points)] for x in leaves]),
            )


def _demands(trial: Trial) -> np.ndarray:
    return DRAWN if trial.scorer.demands is None else trial.scorer.demands


def _start(trials: list[Trial]) -> Scores:
    rows = [(x.scorer.system, *x.policies, x.scorer.start, x.edges, _demands(x)) for x in trials]
    columns = jax.tree.map(lambda *x: np.array(x + x[:1] * (BATCH - len(x))), *rows)
    return _run_batch(trials[0].key, columns, np.int32(len(trials)), trials[0].scorer.seeds)


@partial(backend.compiled, static=("seeds",))
def _run_batch(key: Array, columns: Any, count: Array, seeds: int) -> Scores:
    def run(shared: Any, index: Array) -> Any:
        system, policy, *paths = jax.tree.map(lambda x: x[index], shared[1])
        tiling = choose_tiling(policy.shape[0], seeds, 3, system.lead_time, MEMORY)
        return run_policies(shared[0], system, policy, *paths, seeds, tiling, True)

    return Scores(*backend.map_over_devices(run, (key, columns), BATCH, count))
