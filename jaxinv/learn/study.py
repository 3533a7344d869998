"""Regret studies: learners and the best policy, compiled, on the same sample paths."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.learn.protocol import MAX_HORIZON, Learner, Observation, Setting, Shelf
from jaxinv.learn.ucb import UCB
from jaxinv.model import State, System, step
from jaxinv.model.checks import MAX_SEEDS, MAX_UNITS, check_count
from jaxinv.model.demand import TAIL
from jaxinv.policies import Policy, whole_order
from jaxinv.search.grid import grid_search
from jaxinv.search.scoring import SearchResult, warn
from jaxinv.simulate import backend, noise
from jaxinv.simulate.evaluate import OUT_OF_RANGE
from jaxinv.simulate.statistics import controlled_mean
from jaxinv.simulate.tiling import MEMORY
from jaxinv.simulate.trajectory import scan_path

REPORTS = 16  # of progress, in a study


class Regret(NamedTuple):
    """One learner's curves: averages over the first `n` periods, for each `n` in `Study.periods`.

    `regret_pct` is the paper's: the shortfall from the best policy's long-run profit, as a share
    of it. `excess_regret_pct` is the shortfall from what that policy earned on the same paths from
    the same start, which leaves out the cost of the start. Both are NaN if no policy earns.
    """

    average_profit: np.ndarray
    profit_stderr: np.ndarray
    regret_pct: np.ndarray
    regret_stderr: np.ndarray
    excess_regret_pct: np.ndarray
    excess_regret_stderr: np.ndarray


class Study(NamedTuple):
    periods: np.ndarray
    regrets: dict[str, Regret]
    best: SearchResult  # of the family, for the true system
    setting: Setting


class _Told(Learner):
    """Plays a policy that it was given."""

    policy: Policy

    def init(self, key: Array, setting: Setting) -> None:
        return None

    def act(self, setting: Setting, memory: None, shelf: Shelf) -> Array:
        return self.policy.order(shelf.as_state())

    def update(self, setting: Setting, memory: None, observation: Observation) -> None:
        return None


def setting_for(system: System, family: str = "sq", **options: Any) -> Setting:
    """What a learner is told of `system`, with the ranges of the paper's section 6.3.

    `s_max` is the 0.99-quantile of the demand that an order covers, or the most it can be if
    demand is bounded. `options` are fields of `Setting`.
    """
    covered, pmf = system.lead_time + 1, np.trim_zeros(system.demand.pmf, "b")
    if options.get("s_max") is None:
        is_bounded = pmf[-1] > 1e4 * TAIL
        most = (
            covered * (len(pmf) - 1) if is_bounded else system.demand.over(covered).quantile(0.99)
        )
        options["s_max"] = max(most, 1)
    prices = {"holding": system.holding, "backorder_cost": system.backorder_cost}
    return Setting(system.lead_time, system.price, family=family, **prices, **options)


def _marks(periods: int) -> np.ndarray:
    """About ten to a decade, round numbers among them."""
    marks = np.outer(10 ** np.arange(8), [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel().astype(int)
    return np.unique(np.append(marks[marks < periods], periods))


class _Run(NamedTuple):
    system: System
    learner: Learner
    setting: Setting
    depth: Array
    state: State
    memory: Any


def _period(run: _Run, _: Array, demand: Array, stayers: Any) -> tuple[_Run, Array]:
    """The learner orders and observes. Records the cost, NaN if out of range, and the demand."""
    system, learner, setting, depth, state, memory = run
    shelf = Shelf(state.on_hand, state.pipeline)
    order = whole_order(learner.act(setting, memory, shelf))
    after, outcome = step(system, state, order, demand, stayers)
    memory = learner.update(
        setting, memory, Observation(shelf, order, outcome.sales, after.on_hand)
    )
    fits = (order | after.on_hand) & ~MAX_UNITS == 0
    fits &= (after.backorders + outcome.lost) >> noise.WORD_BITS >> depth == 0
    cost = (
        system.price * jnp.float32(demand - outcome.sales)
        + system.holding * jnp.float32(after.on_hand)
        + system.backorder_cost * jnp.float32(after.backorders)
    )
    record = jnp.stack([jnp.where(fits, cost, jnp.nan), jnp.float32(demand)])
    return run._replace(state=after, memory=memory), record


@partial(backend.compiled, static=("periods", "tiles", "width"))
def run_learner(
    key: Array,
    system: System,
    learner: Learner,
    setting: Setting,
    start: State,
    depth: Array,
    seeds: tuple[Array, Array],
    periods: int,
    tiles: int,
    width: int,
) -> tuple[Array, Array]:
    """Cost and demand summed between marks, on `tiles * width` paths; NaN if out of range.

    `seeds` holds the first path, and how many are wanted.
    """

    def one_path(shared: Any, seed: Array) -> Array:
        source, system, learner, setting, start, depth, own_key = shared
        memory = learner.init(jax.random.fold_in(own_key, seed), setting)
        run = _Run(system, learner, setting, depth, start, memory)
        _, records = scan_path(_period, run, source, seed, periods, depth, type(learner) is UCB)
        records, marks = records.at[:, 1].add(-system.demand.mean), _marks(periods)
        return jax.ops.segment_sum(
            records, np.searchsorted(marks, np.arange(periods), "right"), len(marks)
        )

    def tile(shared: Any, index: Array) -> Array:
        paths = shared[0] + index * width + jnp.arange(width, dtype=jnp.int32)
        if width == 1:  # not under vmap, so that a learner's `cond` skips work
            return one_path(shared[1:], paths[0])[None]
        return jax.vmap(one_path, (None, 0))(shared[1:], paths)

    source, own_key = noise.sampler(key, system), jax.random.fold_in(key, 1)
    shared = seeds[0], source, system, learner, setting, start, depth, own_key
    sums = backend.map_over_devices(tile, shared, tiles, -(-seeds[1] // width))
    sums = sums.reshape(tiles * width, -1, 2)
    return sums[..., 0], sums[..., 1]


def _queue_depth(system: System, periods: int) -> np.int32:
    """Enough blocks of coins for the queue of a shop that never stocks anything."""
    memory = min(1 / max(1 - system.patience, 1e-9), periods)
    mean, variance = (
        memory * system.demand.mean,
        memory * (system.demand.variance + system.demand.mean),
    )
    longest = int(mean + 10 * math.sqrt(variance)) + len(system.demand.pmf)
    return np.int32(min(max(longest.bit_length() - noise.WORD_BITS, 1), noise.BLOCKS))


def regret_study(
    key: Array,
    system: System,
    learners: Mapping[str, Learner],
    *,
    family: str = "sq",
    periods: int = 1_000,
    seeds: int = 100,
    start: str = "full",
    s_max: int | None = None,
    q_max: int | None = None,
    cap_max: int | None = None,
    best: SearchResult | None = None,
    progress: Callable[[int], Any] | None = None,
) -> Study:
    """Run each learner on `seeds` paths, and compare it with the best policy of the family.

    The learners that fit a model remember the last 131,072 periods.

    Args:
        learners: by name.
        start: `full`, the paper's, has the most stock that the ranges allow; `empty` has none.
        s_max, q_max, cap_max: the search ranges; see `setting_for`.
        best: the best policy of the family for this system, as in `Study.best`, if it is at hand.
        progress: called with the paths done since its last call.
    """
    periods = check_count("periods", periods, 1, 10**7)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS // 2)
    if start not in ("full", "empty"):
        raise ValueError(f"start must be full or empty, not {start!r}")
    if not isinstance(learners, Mapping) or not all(
        isinstance(x, Learner) for x in learners.values()
    ):
        raise ValueError("learners must map names to learners, such as {'ucb': UCB()}")
    setting = setting_for(
        system, family, s_max=s_max, q_max=q_max, cap_max=cap_max, horizon=min(periods, MAX_HORIZON)
    )
    for learner in learners.values():  # refuse a bad pairing before any work is done
        jax.eval_shape(learner.init, key, setting)
    if best is None:
        best = grid_search(jax.random.fold_in(key, 2), system, family, refine=False)
    rule = getattr(best, "policy", None)
    if not isinstance(rule, setting.rule):
        raise ValueError(f"best must be the result of a search for a {family} policy")
    if (rule.parameters > setting.limits).any():
        warn(f"the best policy, {rule.spec}, lies outside the ranges {setting.limits}")

    stock = np.int32(setting.full_stock if start == "full" else 0)
    state = State.empty(system.lead_time)._replace(on_hand=stock)
    single, depth, marks = system.single(), _queue_depth(system, periods), _marks(periods)
    devices = backend.device_count()
    width = 1 if backend.on_cpu() else max(min(-(-seeds // devices), MEMORY // (600 * periods)), 1)
    tiles = devices * (64 if backend.on_cpu() else 1)
    # A call costs as much as many paths of a quick learner, so only progress cuts it short.
    share = math.ceil(seeds / (devices * width * (1 if progress is None else REPORTS)))
    stride = width * min(devices * share, tiles)

    everyone, parts = [_Told(best.policy), *learners.values()], []
    for first in range(0, seeds, stride):
        count = min(stride, seeds - first)
        where = depth, (np.int32(first), np.int32(count)), periods, tiles, width
        runs = [run_learner(key, single, x, setting, state, *where) for x in everyone]
        parts.append(np.array(jax.device_get(runs))[:, :, :count])
        if np.isnan(parts[-1]).any():
            raise ValueError(OUT_OF_RANGE)
        if progress is not None:
            progress(count)
    averages = (np.concatenate(parts, 2, dtype=np.float64).cumsum(3) / marks).swapaxes(2, 3)
    (benchmark, surplus), *others = averages
    revenue = float(system.price * system.demand.mean)
    profit, profit_stderr = revenue - float(best.cost), float(best.stderr)
    percent = 100 / profit if profit > 1e-6 * revenue else np.nan
    if np.isnan(percent):
        warn("no policy earns a profit, so there is no regret in percent: compare average profits")

    def regret(costs: np.ndarray) -> Regret:
        cost, stderr = controlled_mean(costs, surplus)
        excess, excess_stderr = controlled_mean(costs - benchmark, surplus)
        return Regret(
            average_profit=revenue - cost,
            profit_stderr=stderr,
            regret_pct=percent * (cost - float(best.cost)),
            regret_stderr=percent * np.hypot(stderr, profit_stderr),
            excess_regret_pct=percent * excess,
            excess_regret_stderr=percent * excess_stderr,
        )

    regrets = {name: regret(costs) for name, (costs, _) in zip(learners, others, strict=True)}
    return Study(marks, regrets, best, setting)
