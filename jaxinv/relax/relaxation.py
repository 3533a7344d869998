"""The same transition on real numbers, with its corners smoothed so that gradients flow.

Of the unserved, the share `patience` stays: the mean of the binomial, without its noise. Demand
is drawn as in the engine.
"""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.checks import MAX_SEEDS, Number, check_count, check_range, is_traced, warn
from jaxinv.core.grid import Grid, roles_of
from jaxinv.core.policy import Kinks, Policy, relaxed
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.prices import profit_of
from jaxinv.models.backorder.system import RANDOM_LEAD, SEASON, check_suits
from jaxinv.models.backorder.transition import move
from jaxinv.simulate import noise, tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.period import Checks, Sampled
from jaxinv.simulate.sites import Site
from jaxinv.simulate.tracing import equations, type_of

T = TypeVar("T")
STRETCH = 128  # periods between the checkpoints of a gradient
LONGEST_WARMUP = 2_200_000  # that `System.warmup_periods` gives
JUMPS = "eq", "ne", "lt", "le", "gt", "ge", "round", "floor", "ceil", "sign"
COARSE = 0.3  # a demand with more probability on one value has no reliable gradient


class Smooth(Kinks):
    """Corners rounded over about `temperature` units. `unserved` is the last period's."""

    def __init__(self, temperature: Number, unserved: Number = 0.0) -> None:
        self.temperature, self.unserved = jnp.maximum(temperature, 1e-6), unserved

    def positive(self, x: Number) -> Array:
        return self.temperature * jax.nn.softplus(x / self.temperature)

    def minimum(self, x: Number, y: Number) -> Array:
        return jnp.subtract(x, self.positive(x - y))

    def if_at_most(self, x: Number, limit: Number, amount: Number) -> Array:
        """A step midway between two whole numbers.

        Its slope is that of a step no steeper than 2. A steeper one would fall between the whole
        numbers, or blow up any change in the state, period after period.
        """
        width = jnp.maximum(self.temperature, lax.stop_gradient(jnp.abs(amount) / 8).clip(0.4))
        gap = limit + 0.5 - x
        gentle = jax.nn.sigmoid(gap / width)
        sharp = jax.nn.sigmoid(gap / self.temperature)
        return (gentle + lax.stop_gradient(sharp - gentle)) * amount

    def if_empty(self, on_hand: Number, amount: Number) -> Array:
        return self.if_at_most(on_hand - self.unserved, 0, amount)


def relaxed_sampler(key: Array, system: System) -> noise.Sampler:
    """The draws of a simulation with this key, short of the thinning, which comes last."""
    job = Job.of(key, _constant(system))
    return noise.sampler(job.keys[0], job.outline.step.sites[:-1], job.arguments[:-1], 0)


def _constant(system: System) -> System:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, system)


def relaxed_draws(
    sampler: noise.Sampler,
    system: System,
    seeds: Array,
    first: Number,
    count: int,
    shift: Number = 0,
) -> tuple[Array, tuple[Array, ...]]:
    """Demands, and which orders are due, each `(periods, seeds)`. A season starts at `-shift`."""
    demand, *others = sampler.sources
    demand = demand.replace(first_period=jnp.int32(shift) % system.demand.length)
    demands, *tosses = noise.draw(sampler._replace(sources=(demand, *others)), seeds, first, count)
    chance = Sampled([Site("draw", (), is_fixed=True)] * len(tosses), tuple(tosses), Checks())
    due = system.supplier.draw_due(chance) or ()
    return jnp.int32(demands), tuple(jnp.broadcast_to(x, (count, len(seeds))) for x in due)


def relaxed_path(
    system: System,
    policy: Policy,
    now: tuple[State, Array],
    draws: tuple[Array, tuple[Array, ...]],
    temperature: Number,
) -> tuple[tuple[State, Array], Array]:
    """From a state and its unserved through real `draws`; each period's mean profit."""

    @partial(jax.vmap, in_axes=(State(0, 0, 1)._replace(period=None), 0))
    def orders(state: State, unserved: Array) -> Array:
        return jnp.asarray(relaxed(policy, state, Smooth(temperature, unserved)), draws[0].dtype)

    def period(
        now: tuple[State, Array], draw: tuple[Array, tuple[Array, ...]]
    ) -> tuple[tuple[State, Array], Array]:
        stayers, positive = partial(jnp.multiply, system.patience), Smooth(temperature).positive
        order = orders(*now)
        state, sales, unserved = move(now[0], order, draw[0], stayers, positive, draw[1] or None)
        return (state, unserved), profit_of(
            system, sales, state.on_hand, state.backorders, order > 0.5
        )

    now, profits = lax.scan(period, now, draws)
    return now, profits.mean(1)


def steady(lead_time: int, seeds: int, flow: Array) -> tuple[State, Array]:
    """A bare shelf with `flow` due in every period, and nobody unserved."""
    zero = jnp.zeros(seeds, flow.dtype)
    return State(zero, zero, jnp.full((lead_time, seeds), flow), jnp.int32(0)), zero


def demand_scale(system: System) -> Array:
    """The standard deviation of demand, or enough to stand in for it when demand never varies."""
    return jnp.sqrt(jnp.maximum(system.demand.variance, 0.05))


def has_jumps(policy: Grid[Policy], lead_time: int) -> bool:
    """A gradient knows nothing of a jump, and a real stock is never exactly 0."""

    def order(policy: Grid[Policy]) -> Number:
        state = State(jnp.zeros(()), jnp.zeros(()), jnp.zeros(lead_time))
        return relaxed(_real(policy).first, state, Smooth(1.0))

    steps = equations(jax.make_jaxpr(order)(policy), within=("jit",))
    return any(x.primitive.name in JUMPS and type_of(x.invars[0]).dtype.kind == "f" for x in steps)


def warn_of_jumps(policy: Grid[Policy], lead_time: int) -> None:
    if has_jumps(policy, lead_time):
        warn(
            "this policy compares or rounds real numbers, which the relaxation cannot smooth: "
            "write `relaxed_order` with its `kinks`"
        )


def _real(tree: T) -> T:
    """All but keys and tables of integers, in the default floating type."""

    def real(x: Array) -> Array:
        kind = jnp.floating if x.size > 1 else jnp.number
        return x.astype(float) if jnp.issubdtype(x.dtype, kind) else x

    return jax.tree.map(real, jax.tree.map(jnp.asarray, tree))


def relaxed_profit(
    key: Array,
    system: System,
    policy: Policy,
    *,
    temperature: Number = 0.1,
    periods: int = 1_000,
    seeds: int = 64,
    warmup: int | None = None,
) -> Array:
    """The average profit of one policy in the relaxation, from an empty start.

    It is differentiable in the policy's parameters and in every number of the system. The
    gradient in demand is NaN if demand has gaps, or over 30% of its probability on one value.
    `temperature` is in units of stock. The demands, and by default the warm-up, are those of
    `evaluate`.
    """
    check_range("temperature", temperature)
    check_count("seeds", seeds, 1, MAX_SEEDS)
    check_count("periods", periods, 1, 2**28 // seeds)
    if not isinstance(policy, Policy) or policy.shape != ():
        raise ValueError("relaxed_profit takes one policy; map it over a grid with jax.vmap")
    check_suits(system, "the relaxation", SEASON, RANDOM_LEAD)
    policy.check_lead_time(system.lead_time)
    if warmup is None:
        skipped: int | Array = _constant(system).warmup_periods()
    else:
        skipped = check_count("warmup", warmup, 0, 2**28 // seeds)
    most = periods + (LONGEST_WARMUP if is_traced(skipped) else int(skipped))
    parts = Grid.of(policy, roles_of(policy, policy.is_grid), as_given=True)
    warn_of_jumps(parts, system.lead_time)
    stretches = 1 << (max(most // STRETCH, 15)).bit_length()  # few sizes, so that few compile
    return _relaxed_profit(key, system, parts, temperature, skipped, periods, seeds, stretches)


@partial(tuning.compiled, static=("seeds", "stretches"))
def _relaxed_profit(
    key: Array,
    system: System,
    parts: Grid[Policy],
    temperature: Number,
    warmup: Number,
    periods: int,
    seeds: int,
    stretches: int,
) -> Array:
    source = relaxed_sampler(key, system)
    system, policy, temperature = _real(system), _real(parts).first, _real(temperature)
    is_valid = system._fields_are_valid() & policy._fields_are_valid() & (temperature >= 0)
    is_valid &= system.order_cost == 0
    shifts = lax.map(_shifts, system.demand.table.reshape(system.demand.length, -1))
    end = _longest(jnp.int32(warmup + periods))

    def run(now: tuple[State, Array]) -> tuple[tuple[State, Array], Array]:
        times = now[0].period + jnp.arange(STRETCH, dtype=jnp.int32)
        drawn, due = relaxed_draws(source, system, jnp.arange(seeds), times[0], STRETCH)
        demands = drawn.astype(float) + shifts[times[:, None] % len(shifts), drawn]
        now, profits = relaxed_path(system, policy, now, (demands, due), temperature)
        return now, jnp.where((times >= warmup) & (times < warmup + periods), profits, 0).sum()

    @jax.checkpoint
    def if_needed(now: tuple[State, Array], first: Array) -> tuple[tuple[State, Array], Array]:
        return lax.cond(first < end, run, lambda now: (now, jnp.zeros(())), now)

    firsts = STRETCH * jnp.arange(stretches, dtype=jnp.int32)
    _, sums = lax.scan(if_needed, steady(system.lead_time, seeds, jnp.zeros(())), firsts)
    return sums.sum() / _real(periods) * jnp.where(is_valid, 1.0, jnp.nan)


@jax.custom_batching.custom_vmap
def _longest(periods: Array) -> Array:
    """One number for a whole `vmap`, so that a `cond` on it still skips work."""
    return periods


_longest.def_vmap(lambda size, batched, periods: (_longest(periods.max(0)), False))


@jax.custom_jvp
def _shifts(pmf: Array) -> Array:
    """Zero for each demand, but with the derivative that moves it as the pmf moves probability."""
    return jnp.zeros_like(pmf)


@_shifts.defjvp
def _shifts_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Probability that flows from `k` to `k + 1` is shared between the draws of the two."""
    pmf, flow = primals[0], -jnp.cumsum(tangents[0] - primals[0] * tangents[0].sum())
    # A draw feels the mean of the slopes on both its sides, which blurs the flow: sharpen it.
    flow -= jnp.diff(jnp.pad(flow, 1, "edge"), 2) / 4
    shares = (flow + jnp.pad(flow, (1, 0))[:-1]) / 2
    # Demands too rare to be drawn hand their shares to the nearest that is not.
    is_seen, k = pmf > 1e-3 * pmf.max(), jnp.arange(len(pmf))
    low, high = jnp.argmax(is_seen), len(pmf) - 1 - jnp.argmax(is_seen[::-1])
    shares = jnp.zeros_like(pmf).at[k.clip(low, high)].add(shares)
    is_reliable = (pmf.max() <= COARSE) & (is_seen.sum() == high - low + 1)
    return _shifts(pmf), shares * jnp.where(is_reliable, jnp.where(is_seen, 1 / pmf, 0), jnp.nan)
