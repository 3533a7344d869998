"""Running many items' models on scenarios of their demand, under many candidate rules each.

All the candidates of an item meet the same scenarios, side by side. The items follow each other
through one compiled loop, in batches that are spread over the cores.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import MAX_UNITS, Number, Progress, Values, array_module
from jaxinv.core.family import Family
from jaxinv.core.model import Counts, priced
from jaxinv.core.policy import ordered
from jaxinv.fit.batch import size_for
from jaxinv.fit.predictive import Predictive
from jaxinv.models.backorder import State
from jaxinv.plan.model import Given, ItemModel, Stock
from jaxinv.simulate import noise, tuning
from jaxinv.simulate.hashing import FEWEST_ROUNDS, threefry
from jaxinv.simulate.workers import run_tasks_after_the_first, worker_count

T = TypeVar("T")
Averages = dict[str, np.ndarray]
BATCH = 256  # items in a call
CHUNK = 4  # periods whose scenarios are drawn together
# The error of a forecast's level is drawn anew after so many protection intervals. An order then
# nearly always meets one error, and a path meets many.
SPELL = 6


class Recorded(NamedTuple):
    """Demand that is the same on every path: `(items, periods)`."""

    demands: Values

    def draw(self, periods: Array, words: Sequence[Array]) -> Array:
        demands = jnp.take(self.demands, periods, mode="clip")
        return jnp.broadcast_to(demands[:, None], words[0].shape)


class Span(NamedTuple):
    """The periods that count, and on how many paths; an entry for each item.

    A period's weight rises over `fade` periods from `begin`, and falls over as many to `end`.
    Orders in lots make cycles, and the fading keeps the place in a cycle from biasing a mean.
    """

    begin: Values
    end: Values
    fade: Values
    rounds: Values  # each of as many paths as run side by side
    ever: Values = np.array(0)  # 1 to ask whether a count was ever positive, and not for its mean

    def weight(self, t: Array) -> Array:
        return jnp.clip(
            jnp.minimum(t + 1 - self.begin, self.end - t) / jnp.float32(self.fade), 0, 1
        )


class Trials(NamedTuple):
    """What to simulate. Every array has the items along its first axis.

    Attributes:
        model, start, demand: of each item.
        key: two words, which fix its scenarios.
        span: the periods that count.
        parameters: of the candidates, `(items, candidates, parameters)`.
        shifts, scales: `(items, periods, parameters)`. In period `t` a parameter `x` stands at
            `shifts[t] + scales[t] x`. Periods past the last are like the last; with none, it
            stays as it is.
        first_orders: `(items, candidates)`, in place of the rule's own, if they are given.
    """

    model: ItemModel
    start: Stock
    demand: Predictive | Recorded
    key: Values
    span: Span
    parameters: Values
    shifts: Values
    scales: Values
    first_orders: Values | None = None

    @property
    def candidates(self) -> int:
        """They differ in their rules; or they share one, and differ in their first orders."""
        return (
            self.parameters.shape[-2] if self.first_orders is None else self.first_orders.shape[-1]
        )

    def of(self, parameters: np.ndarray) -> "Trials":
        """The same, for rules that keep these `parameters` throughout."""
        no_moves = np.zeros((len(parameters), 0, parameters.shape[2]), np.float32)
        return self._replace(
            parameters=parameters.astype(np.int32), shifts=no_moves, scales=no_moves
        )


def trials_on(
    model: ItemModel, start: Stock, demand: Predictive | Recorded, key: Values, span: Span
) -> Trials:
    """Trials that have no candidates yet."""
    by_item = Span(*(np.broadcast_to(np.asarray(x, np.int32), len(key)) for x in span))
    return Trials(model, start, demand, key, by_item, *[np.zeros((len(key), 0), np.float32)] * 3)


def rows_of(tree: T, rows: np.ndarray | int | tuple[slice, int | None]) -> T:
    """Some of the items of a pytree that has them along the first axis of every array."""
    return jax.tree.map(lambda x: x[rows], tree)


class _Program(NamedTuple):
    """What compiled code depends on, beside shapes."""

    family: Family
    paths: int
    names: tuple[str, ...]


def simulate(trials: Trials, family: Family, paths: int, names: Sequence[str]) -> Averages:
    """The average of some counts in a period, for every item and candidate.

    Args:
        trials: what to simulate.
        family: of the candidates.
        paths: that run side by side. Each is the mean of `span.rounds` independent ones.
        names: counts of `ItemModel.step`; `overshoot`; or `cost`, which is the price of those who
            are lost, plus all that is paid. A rule that orders less than nothing costs NaN.

    Returns:
        For each name, an array `(items, paths, candidates)`.
    """
    program, patience = _Program(family, paths, tuple(names)), trials.model.terms.patience
    # Thinning is drawn from tables for one patience, and at 0 or 1 nothing need be drawn.
    tabulated = np.where(patience % 1 == 0, 0, patience)
    batches = []
    for value in np.unique(tabulated):
        (rows,) = np.nonzero(tabulated == value)
        count = worker_count() * -(-len(rows) // (worker_count() * BATCH))
        batches += np.array_split(rows, min(count, len(rows)))

    def run(index: int, report: Progress) -> Counts:
        rows, thinning = batches[index], None
        if value := tabulated[rows[0]]:
            thinning = noise.Thinning.of((), value, noise.LEAST_DEPTH, trials.key[0])
        return _batch(
            program,
            rows_of(trials, np.resize(rows, BATCH)),
            thinning,
            np.asarray(len(rows), np.int32),
        )

    # A short first batch compiles, and leaves the rest to all cores.
    batches = [batches[0][:1], *(x for x in (batches[0][1:], *batches[1:]) if len(x))]
    results = run_tasks_after_the_first(run, len(batches))
    places = np.argsort(np.concatenate(batches))
    pairs = list(zip(results, batches, strict=True))
    return {x: np.concatenate([y[x][: len(rows)] for y, rows in pairs])[places] for x in names}


@partial(tuning.compiled, static=("program",))
def _batch(
    program: _Program, trials: Trials, thinning: noise.Thinning | None, count: Values
) -> Counts:
    """The first `count` items, so that a short batch needs no new code."""
    shape = BATCH, program.paths, trials.candidates

    def run(trials: Trials, thinning: noise.Thinning | None, count: Array) -> Counts:
        def add_item(i: Array, found: Counts) -> Counts:
            own = _Item(
                program, jax.tree.map(lambda x: tuning.at(x, i), trials), thinning
            ).averages()
            return {x: tuning.with_row(found[x], i, own[x]) for x in found}

        empty = {x: jnp.zeros(shape, np.float32) for x in program.names}
        return lax.fori_loop(np.int32(0), count, add_item, empty)

    return tuning.natively(run, trials, thinning, count)


class _Item:
    """One item's trial. The arrays of its loop have a lane for each path and candidate."""

    def __init__(self, program: _Program, trial: Trials, thinning: noise.Thinning | None) -> None:
        self.program, self.trial, self.thinning = program, trial, thinning
        self.shape, self.has_one_rule = (
            (program.paths, trial.candidates),
            len(trial.parameters) == 1,
        )
        self.parameters = [
            x[0] if self.has_one_rule else self._in_lanes(x)
            for x in jnp.unstack(trial.parameters, axis=1)
        ]
        self.lanes, given = math.prod(self.shape), trial.first_orders
        self.first_orders = None if given is None else self._in_lanes(given)
        self.zeros = {x: jnp.zeros(self.lanes, np.float32) for x in program.names}

    def _in_lanes(self, values: Values) -> Array:
        """Each candidate's value, repeated for every path."""
        # Stored, or every period would find each lane's place anew.
        return tuning.stored(lambda x: lax.broadcast_in_dim(x, self.shape, [1]).ravel(), values)

    def averages(self) -> Counts:
        span = self.trial.span

        def add_round(i: Array, totals: Counts) -> Counts:
            sums, weight = self._sums(self.shape[0] * i + lax.iota(np.int32, self.shape[0]))
            means = {x: total / jnp.maximum(weight, 1e-9) for x, total in sums.items()}
            return {x: totals[x] + jnp.where(span.ever, jnp.sign(y), y) for x, y in means.items()}

        totals = lax.fori_loop(np.int32(0), span.rounds, add_round, self.zeros)
        return {
            x: total.reshape(self.shape) / jnp.float32(span.rounds) for x, total in totals.items()
        }

    def _sums(self, paths: Array) -> tuple[Counts, Array]:
        """The weighted sums of the counts on one round of paths, and the sum of the weights."""
        span, start = self.trial.span, self.trial.start
        Running = tuple[Stock, Counts, Array]

        def add_chunk(chunk: Array, running: Running) -> Running:
            by_path = tuning.stored(_scenarios, self.trial, self.thinning, paths, chunk)
            drawn = [jnp.repeat(x, self.shape[1], 1) for x in by_path]

            def add_period(i: Array, running: Running) -> Running:
                (state, sums, total), t = running, CHUNK * chunk + i
                demand, *blocks = (tuning.at(x, i) for x in drawn)
                state, counts = self._period(state, t, Given(demand, blocks))
                weight = span.weight(t)
                return (
                    state,
                    {x: sums[x] + weight * jnp.float32(counts[x]) for x in sums},
                    total + weight,
                )

            periods = jnp.minimum(span.end - CHUNK * chunk, CHUNK)
            return lax.fori_loop(np.int32(0), periods, add_period, running)

        in_lanes = (jnp.broadcast_to(x[..., None], (*x.shape, self.lanes)) for x in start[:-1])
        first = Stock._make([*in_lanes, start.period]), self.zeros, jnp.float32(0)
        return lax.fori_loop(np.int32(0), (span.end + CHUNK - 1) // CHUNK, add_chunk, first)[1:]

    def _period(self, state: Stock, t: Array, chance: Given) -> tuple[Stock, Counts]:
        trial, model = self.trial, self.trial.model
        parameters: Sequence[Values] = self.parameters
        if len(trial.shifts):
            row = jnp.minimum(t, len(trial.shifts) - 1)
            shifts, scales = (jnp.unstack(tuning.at(x, row)) for x in (trial.shifts, trial.scales))
            moved = zip(shifts, scales, parameters, self.program.family.least, strict=True)
            parameters = [whole(a + b * jnp.float32(x), least) for a, b, x, least in moved]

        by_lane = State(-1, -1, -1)._replace(period=None)
        decide = jax.vmap(
            partial(_decision, self.program.family), (None if self.has_one_rule else 0, by_lane)
        )
        order, overshoot = decide(parameters, model.observe(state))
        if self.first_orders is not None:
            order = jnp.where(t == 0, self.first_orders, order)

        state, counts = model.step(state, order, chance)
        cost = -priced(model.prices(), {**counts, "sales": -counts["lost"]}, axes=1)
        return state, {
            **counts,
            "cost": jnp.where(order >= 0, cost, np.nan),
            "overshoot": overshoot,
        }


def _scenarios(
    trial: Trials, thinning: noise.Thinning | None, paths: Array, chunk: Array
) -> list[Array]:
    """One item's demand, and any blocks of thinning, each `(CHUNK, paths)`."""
    shape, periods = (CHUNK, len(paths)), CHUNK * chunk + lax.iota(np.int32, CHUNK)
    times, paths = (
        lax.broadcast_in_dim(periods, shape, [0]),
        lax.broadcast_in_dim(paths, shape, [1]),
    )

    def words(stream: int, counters: Array) -> tuple[Array, Array]:
        return threefry(
            jnp.asarray(trial.key) ^ np.array([0, stream], np.uint32),
            paths,
            counters,
            FEWEST_ROUNDS,
        )

    spell = SPELL * (jnp.int32(trial.model.terms.lead_time) + 1)
    spells = jnp.broadcast_to(chunk // (spell // CHUNK + 1), shape)
    demand = trial.demand.draw(periods, [*words(0, times), words(1, spells)[0]])
    if thinning is None:
        return [demand]
    for_thinning = jnp.stack([*words(2, times), words(3, times)[0]]).reshape(len(noise.GROUPS), -1)
    blocks = thinning.sample(for_thinning, noise.Where(paths.ravel(), times.ravel())).first
    return [demand, *(blocks[x].reshape(shape) for x in sorted(blocks))]


def whole(parameter: Values, least: Number) -> Values:
    """A parameter that has followed the forecast, to the nearest whole number that it may be."""
    xp = array_module(parameter)
    return xp.clip(xp.floor(parameter + 0.5).astype(np.int32), least, MAX_UNITS)


def _decision(family: Family, parameters: Sequence[Values], seen: State) -> tuple[Array, Array]:
    """One rule's order in one state, and its overshoot."""
    policy = family.member(parameters)
    order = jnp.asarray(ordered(policy, seen))
    order = jnp.round(order) if jnp.issubdtype(order.dtype, jnp.floating) else order
    return jnp.int32(order), jnp.int32(policy.overshoot(seen))


def _for_each_item(function: Callable[..., T], given: tuple[object, ...], *static: object) -> T:
    """`function(*item, *static)` for every item, in NumPy. Padding makes few sizes compile."""
    count = len(jax.tree.leaves(given)[0])
    padded = rows_of(given, np.arange(size_for(count, 128)).clip(max=count - 1))
    return jax.tree.map(lambda x: np.asarray(x)[:count], _mapped(function, static, padded))


@partial(tuning.compiled, static=("function", "static"))
def _mapped(function: Callable[..., T], static: tuple[object, ...], given: tuple[object, ...]) -> T:
    return jax.vmap(lambda item: function(*item, *static))(given)


def _order(model: ItemModel, stock: Stock, parameters: Array, family: Family) -> Array:
    return model.allowed(stock, _decision(family, jnp.unstack(parameters), model.observe(stock))[0])


def orders_of(family: Family, model: ItemModel, stock: Stock, parameters: Values) -> Values:
    """What each item's rule orders from its `stock`, in the lots that it may order in."""
    return _for_each_item(_order, (model, stock, parameters), family)


def allowed(model: ItemModel, stock: Stock, orders: Values) -> Values:
    """Each item's order, in the lots that it may order in."""
    return _for_each_item(ItemModel.allowed, (model, stock, orders))


def _advance(
    model: ItemModel, stock: Stock, order: Array, demand: Array, blocks: Sequence[Array]
) -> tuple[Stock, Counts]:
    stock, counts = model.step(stock, order, Given(demand, blocks))
    return stock, {**counts, "profit": priced(model.prices(), counts)}


def advanced(
    model: ItemModel, stock: Stock, orders: Values, demand: Values, blocks: Sequence[Values]
) -> tuple[Stock, Counts]:
    """One period of each item, on given demand and thinning. The counts include the `profit`."""
    return _for_each_item(_advance, (model, stock, orders, demand, blocks))
