"""Simulating many items, each under many candidate rules, on scenarios of its demand.

The engine in `jaxinv.simulate` compiles for the shapes of one system, and a sales file has
thousands of systems. So the planner has its own loop, which shares the engine's hash and thinning.

A `Simulation` says what to run, and `simulate` runs it. The loops nest like this:

    batches of items, spread over the cores                  simulate
      items, one after another in one compiled call          _simulate_batch
        rounds of sample paths                               _ItemLoop.averages
          chunks of periods, whose noise is drawn together   _ItemLoop._run_paths
            periods, for all paths and candidates at once    _ItemLoop._period

The innermost arrays have one *lane* for each pair of a path and a candidate. The noise is a hash of
the item's key, the path and the period, so all candidates meet common random numbers.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import MAX_UNITS, Number, Progress, Values, array_module
from jaxinv.core.family import Family
from jaxinv.core.model import Counts, profit_of_counts
from jaxinv.core.policy import call_order
from jaxinv.fit.predictive import Predictive
from jaxinv.models.backorder import State
from jaxinv.plan.model import ItemModel, PresampledChance, Stock
from jaxinv.simulate import noise, tuning
from jaxinv.simulate.hashing import FEWEST_ROUNDS, threefry
from jaxinv.simulate.workers import run_tasks_after_the_first, worker_count

T = TypeVar("T")
Averages = dict[str, np.ndarray]  # by the name of a count, each `(items, paths, candidates)`

# These three are judgements, which were not measured one by one.
BATCH_SIZE = 256  # items in a call. Every batch is padded to it, so that one size compiles
CHUNK = 4  # periods whose noise is drawn together; more would waste draws in a short rollout
# The error of the forecast's level is drawn anew after about this many protection intervals. Most
# orders then meet a single error, while a long path averages over many.
LEVEL_ERROR_INTERVALS = 6


class RecordedDemand(NamedTuple):
    """Demand that is the same on every path, `(items, periods)`. It stands in for a forecast."""

    demands: Values

    def draw(self, periods: Array, words: Sequence[Array]) -> Array:
        """Returns a single item's demand in these periods, `(periods, paths)`."""
        demands = jnp.take(self.demands, periods, mode="clip")
        return jnp.broadcast_to(demands[:, None], words[0].shape)


class Window(NamedTuple):
    """The periods over which a simulation averages. Each field is a number, or `(items,)`.

    The weights of the periods form a trapezoid. Orders in lots make the stock cycle, and sloping
    ends keep the phase of that cycle from biasing an average.

    Attributes:
        start: The first period with a positive weight.
        end: The number of periods that are run.
        ramp: The number of periods over which the weight rises to 1, and over which it falls.
        rounds: The number of times that the paths are run, each time on fresh scenarios.
        reports_any: 1 to report whether a count was ever positive, rather than its average.
    """

    start: Values
    end: Values
    ramp: Values = np.array(1)
    rounds: Values = np.array(1)
    reports_any: Values = np.array(0)

    def weight(self, t: Array) -> Array:
        """Returns the weight of period `t`."""
        to_nearer_end = jnp.minimum(t + 1 - self.start, self.end - t)
        return jnp.clip(to_nearer_end / jnp.float32(self.ramp), 0, 1)


class Simulation(NamedTuple):
    """What to simulate. Every array has the items along its first axis.

    The candidates of an item either differ in their rules, or share one rule and differ in their
    first orders.

    Attributes:
        model: The items' inventory systems.
        start: Their states at period 0.
        demand: The source of their demand.
        key: Two 32-bit words that fix each item's scenarios, `(items, 2)`.
        window: The periods to average over.
        parameters: The parameters of the rules, `(items, rules, parameters)`.
        shifts, scales: In period `t`, a parameter `x` becomes `shifts[t] + scales[t] x`. Each is
            `(items, periods, parameters)`. Later periods are like the last, and with no periods at
            all the parameters stay as they are.
        first_orders: Orders that replace the rule's in period 0, `(items, candidates)`, or None.
    """

    model: ItemModel
    start: Stock
    demand: Predictive | RecordedDemand
    key: Values
    window: Window
    parameters: Values
    shifts: Values
    scales: Values
    first_orders: Values | None = None

    @classmethod
    def create(
        cls,
        model: ItemModel,
        start: Stock,
        demand: Predictive | RecordedDemand,
        key: Values,
        window: Window,
    ) -> "Simulation":
        """Builds a simulation that has no candidates yet."""
        window = Window(*(np.broadcast_to(np.asarray(x, np.int32), len(key)) for x in window))
        empty = np.zeros((len(key), 0), np.float32)
        return cls(model, start, demand, key, window, empty, empty, empty)

    @property
    def candidates(self) -> int:
        """The number of candidates of each item."""
        if self.first_orders is None:
            return self.parameters.shape[-2]
        return self.first_orders.shape[-1]

    def with_rules(self, parameters: np.ndarray) -> "Simulation":
        """Returns the same simulation, for rules that keep these `parameters` in every period."""
        empty = np.zeros((len(parameters), 0, parameters.shape[2]), np.float32)
        return self._replace(parameters=parameters.astype(np.int32), shifts=empty, scales=empty)


def take_items(tree: T, index: np.ndarray | int | tuple[slice, int | None]) -> T:
    """Indexes every array of a pytree, usually to take some items along the first axis."""
    return jax.tree.map(lambda x: x[index], tree)


def simulate(simulation: Simulation, family: Family, paths: int, names: Sequence[str]) -> Averages:
    """Returns the averages per period of some counts, for every item, path and candidate.

    Args:
        simulation: What to simulate.
        family: The family of the rules.
        paths: The number of paths that run at once. Each result is a mean over `window.rounds`.
        names: Counts of `ItemModel.step`, or `overshoot`, or `cost`. The cost is the price of the
            lost customers plus all that is paid. It is NaN for a rule that places a negative order.

    Returns:
        For each name, an array `(items, paths, candidates)`.
    """
    program, terms = _Program(family, paths, tuple(names)), simulation.model.terms
    # Thinning is drawn from tables for one patience, so a batch must share it. Items that need no
    # draws go together, under 0.
    table_patience = np.where(terms.has_random_thinning, terms.patience, 0)
    batches = []
    for patience in np.unique(table_patience):
        rows = np.flatnonzero(table_patience == patience)
        batch_count = worker_count() * -(-len(rows) // (worker_count() * BATCH_SIZE))
        batches += np.array_split(rows, min(batch_count, len(rows)))
    # The first task runs alone, and compiles. Give it one item, and leave the rest to all cores.
    batches = [rows for rows in (batches[0][:1], batches[0][1:], *batches[1:]) if len(rows)]

    def run(index: int, report: Progress) -> Counts:
        rows = batches[index]
        patience, thinning = table_patience[rows[0]], None
        if patience:
            thinning = noise.Thinning.of((), patience, noise.LEAST_DEPTH, simulation.key[0])
        padded = take_items(simulation, np.resize(rows, BATCH_SIZE))
        return _simulate_batch(program, padded, thinning, np.asarray(len(rows), np.int32))

    results = run_tasks_after_the_first(run, len(batches))
    original_order = np.argsort(np.concatenate(batches))
    averages = {}
    for name in names:
        parts = [result[name][: len(rows)] for result, rows in zip(results, batches, strict=True)]
        averages[name] = np.concatenate(parts)[original_order]
    return averages


class _Program(NamedTuple):
    """The arguments of `simulate` on which the compiled code depends, apart from shapes."""

    family: Family
    paths: int
    names: tuple[str, ...]


@partial(tuning.compiled, static=("program",))
def _simulate_batch(
    program: _Program, batch: Simulation, thinning: noise.Thinning | None, count: Values
) -> Counts:
    """Simulates the first `count` items of a padded batch.

    `count` is an ordinary argument, so a short batch takes neither new code nor extra time.
    """
    shape = BATCH_SIZE, program.paths, batch.candidates

    def run(batch: Simulation, thinning: noise.Thinning | None, count: Array) -> Counts:
        def add_item(i: Array, results: Counts) -> Counts:
            item = jax.tree.map(lambda x: tuning.at(x, i), batch)
            averages = _ItemLoop(program, item, thinning).averages()
            return {name: tuning.with_row(results[name], i, averages[name]) for name in results}

        empty = {name: jnp.zeros(shape, np.float32) for name in program.names}
        return lax.fori_loop(np.int32(0), count, add_item, empty)

    return tuning.natively(run, batch, thinning, count)


class _Carry(NamedTuple):
    """The carry of the loop over periods."""

    state: Stock
    sums: Counts  # weighted by the window
    total_weight: Array


class _ItemLoop:
    """The traced simulation of a single item, whose arrays have no axis of items."""

    def __init__(
        self, program: _Program, item: Simulation, thinning: noise.Thinning | None
    ) -> None:
        self.program, self.item, self.thinning = program, item, thinning
        self.shape = program.paths, item.candidates
        self.lanes = program.paths * item.candidates
        self.has_one_rule = len(item.parameters) == 1
        self.parameters = [
            values[0] if self.has_one_rule else self._to_lanes(values)
            for values in jnp.unstack(item.parameters, axis=1)
        ]
        self.first_orders = None if item.first_orders is None else self._to_lanes(item.first_orders)
        self.zeros = {name: jnp.zeros(self.lanes, np.float32) for name in program.names}

    def _to_lanes(self, values: Values) -> Array:
        """Repeats each candidate's value for every path."""
        # The result is stored, or XLA would compute each lane's index again in every period.
        return tuning.stored(lambda x: lax.broadcast_in_dim(x, self.shape, [1]).ravel(), values)

    def averages(self) -> Counts:
        """Returns the average of each count over all rounds, `(paths, candidates)`.

        If the window `reports_any`, it is the share of the rounds in which the count was positive.
        """
        window, paths = self.item.window, self.program.paths

        def add_round(i: Array, totals: Counts) -> Counts:
            _, sums, weight = self._run_paths(paths * i + lax.iota(np.int32, paths))
            means = {name: total / jnp.maximum(weight, 1e-9) for name, total in sums.items()}
            return {
                name: totals[name] + jnp.where(window.reports_any, jnp.sign(mean), mean)
                for name, mean in means.items()
            }

        totals = lax.fori_loop(np.int32(0), window.rounds, add_round, self.zeros)
        return {
            name: x.reshape(self.shape) / jnp.float32(window.rounds) for name, x in totals.items()
        }

    def _run_paths(self, paths: Array) -> _Carry:
        """Runs the sample paths with these numbers, from the start to the end of the window.

        The noise of a chunk of periods is drawn once per path, and repeated for the candidates.
        """
        window, start = self.item.window, self.item.start

        def add_chunk(chunk: Array, carry: _Carry) -> _Carry:
            """Draws the noise of one chunk, and runs its periods.

            The last chunk may be shorter than the others, since it stops at `window.end`.
            """
            by_path = tuning.stored(_draw_chunk, self.item, self.thinning, paths, chunk)
            by_lane = [jnp.repeat(x, self.item.candidates, 1) for x in by_path]

            def add_period(i: Array, carry: _Carry) -> _Carry:
                t = CHUNK * chunk + i
                demand, *level_draws = (tuning.at(x, i) for x in by_lane)
                state, counts = self._period(carry.state, t, PresampledChance(demand, level_draws))
                weight = window.weight(t)
                sums = {
                    name: x + weight * jnp.float32(counts[name]) for name, x in carry.sums.items()
                }
                return _Carry(state, sums, carry.total_weight + weight)

            periods = jnp.minimum(window.end - CHUNK * chunk, CHUNK)
            return lax.fori_loop(np.int32(0), periods, add_period, carry)

        # All lanes start alike, and they share the number of the period.
        quantities = [jnp.broadcast_to(x[..., None], (*x.shape, self.lanes)) for x in start[:-1]]
        first = _Carry(Stock._make([*quantities, start.period]), self.zeros, jnp.float32(0))
        return lax.fori_loop(np.int32(0), (window.end + CHUNK - 1) // CHUNK, add_chunk, first)

    def _period(self, state: Stock, t: Array, chance: PresampledChance) -> tuple[Stock, Counts]:
        """Runs period `t` in every lane: the rule orders, and the model steps.

        Returns:
            The next state, and the model's counts together with `cost` and `overshoot`.
        """
        model, parameters = self.item.model, self._parameters_at(t)
        lane_axes = None if self.has_one_rule else 0, State(-1, -1, -1)._replace(period=None)
        decide_in_lanes = jax.vmap(partial(decide, self.program.family), lane_axes)
        order, overshoot = decide_in_lanes(parameters, model.observe(state))
        if self.first_orders is not None:
            order = jnp.where(t == 0, self.first_orders, order)

        state, counts = model.step(state, order, chance)
        # Charging for lost customers, rather than crediting sales, leaves out the revenue that all
        # candidates share, and with it most of the noise.
        cost = -profit_of_counts(model.prices(), {**counts, "sales": -counts["lost"]}, axes=1)
        cost = jnp.where(order >= 0, cost, np.nan)
        return state, {**counts, "cost": cost, "overshoot": overshoot}

    def _parameters_at(self, t: Array) -> Sequence[Values]:
        """Returns the rules' parameters in period `t`, after any adjustment to the forecast."""
        item = self.item
        if not len(item.shifts):
            return self.parameters
        row = jnp.minimum(t, len(item.shifts) - 1)
        shifts, scales = (jnp.unstack(tuning.at(x, row)) for x in (item.shifts, item.scales))
        columns = zip(shifts, scales, self.parameters, self.program.family.least, strict=True)
        return [
            round_parameter(shift + scale * jnp.float32(parameter), lower_bound)
            for shift, scale, parameter, lower_bound in columns
        ]


def _draw_chunk(
    item: Simulation, thinning: noise.Thinning | None, paths: Array, chunk: Array
) -> list[Array]:
    """Draws one item's noise for a chunk of periods.

    Returns:
        The demand, and then any blocks of thinning for `PresampledChance`; each `(CHUNK, paths)`.
    """
    shape, periods = (CHUNK, len(paths)), CHUNK * chunk + lax.iota(np.int32, CHUNK)
    times = lax.broadcast_in_dim(periods, shape, [0])
    paths = lax.broadcast_in_dim(paths, shape, [1])

    def words(substream: int, counters: Array) -> tuple[Array, Array]:
        key = jnp.asarray(item.key) ^ np.array([0, substream], np.uint32)
        return threefry(key, paths, counters, FEWEST_ROUNDS)

    # The counter of the level's error stays the same for many chunks, and so does its word.
    level_periods = LEVEL_ERROR_INTERVALS * (jnp.int32(item.model.terms.lead_time) + 1)
    level_counters = jnp.broadcast_to(chunk // (level_periods // CHUNK + 1), shape)
    demand = item.demand.draw(periods, [*words(0, times), words(1, level_counters)[0]])
    if thinning is None:
        return [demand]
    thinning_words = jnp.stack([*words(2, times), words(3, times)[0]]).reshape(
        len(noise.GROUPS), -1
    )
    level_draws = thinning.sample(
        thinning_words, noise.Counters(paths.ravel(), times.ravel())
    ).lowest_levels
    return [demand, *(level_draws[digit].reshape(shape) for digit in sorted(level_draws))]


def round_parameter(parameter: Values, lower_bound: Number) -> Values:
    """Rounds an adjusted parameter to the nearest whole number within its bounds."""
    xp = array_module(parameter)
    return xp.clip(xp.floor(parameter + 0.5).astype(np.int32), lower_bound, MAX_UNITS)


def decide(family: Family, parameters: Sequence[Values], observed: State) -> tuple[Array, Array]:
    """Returns one rule's order in one state, in whole units, and its overshoot."""
    policy = family.member(parameters)
    order = jnp.asarray(call_order(policy, observed))
    if jnp.issubdtype(order.dtype, jnp.floating):
        order = jnp.round(order)
    return jnp.int32(order), jnp.int32(policy.overshoot(observed))
