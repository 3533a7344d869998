"""The same transition on real numbers, with its corners smoothed so that gradients flow.

Of the unserved, the share `patience` stays: the mean of the binomial, without its noise. Demand
is drawn as in the engine, and held fixed.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.model import State, System, step
from jaxinv.model.checks import MAX_SEEDS, Values, check_count, check_range
from jaxinv.policies import Kinks, Policy
from jaxinv.policies.grid import Grid, roles_of
from jaxinv.simulate import backend, noise


class Smooth(Kinks):
    """Corners rounded over about `temperature` units of stock."""

    def __init__(self, temperature: Values) -> None:
        self.temperature = jnp.maximum(temperature, 1e-6)

    def positive(self, x: Values) -> Values:
        return self.temperature * jax.nn.softplus(x / self.temperature)

    def minimum(self, x: Values, y: Values) -> Values:
        return x - self.positive(x - y)

    def if_empty(self, on_hand: Values, amount: Values) -> Values:
        # With on_hand = positive(net), this is sigmoid((1/2 - net) / temperature): a step midway
        # between no stock and one unit.
        rise = jnp.exp(jnp.minimum((on_hand - 0.5) / self.temperature, 30))
        return amount / (1 + rise - jnp.exp(-0.5 / self.temperature))


def relaxed_path(
    system: System, policy: Policy, state: State, demands: Array, temperature: Values
) -> tuple[State, Array]:
    """Run one policy through `demands`, `(periods, seeds)`; give the mean profit of each period."""
    kinks = Smooth(temperature)
    orders = jax.vmap(
        lambda state: policy.relaxed_order(state, kinks), (State(0, 0, 1)._replace(period=None),)
    )

    def period(state: State, demand: Array) -> tuple[State, Array]:
        order = orders(state).astype(demand.dtype)
        stayers = partial(jnp.multiply, system.patience)
        state, outcome = step(system, state, order, demand, stayers, kinks.positive)
        return state, outcome.profit

    state, profits = lax.scan(period, state, demands)
    return state, profits.mean(1)


def draw_demands(source: noise.Sampler, first_seed: Values, periods: int, seeds: int) -> Array:
    """`(periods, seeds)`: the engine's demands on the paths from `first_seed` on."""
    paths = (first_seed + jnp.arange(seeds, dtype=jnp.int32)) % MAX_SEEDS
    laps = jnp.int32(first_seed) // MAX_SEEDS  # once the seeds run out, go on in later periods
    return noise.demands(source, noise.Where.of(paths, laps * periods, periods)).reshape(-1, seeds)


def flowing_state(system: System, seeds: int) -> State:
    """A bare shelf with the mean demand due in every period: near where good policies keep it."""
    zero = jnp.zeros(seeds, system.demand.pmf.dtype)
    pipeline = jnp.full((system.lead_time, seeds), system.demand.mean, zero.dtype)
    return State(zero, zero, pipeline, jnp.int32(0))


def demand_scale(system: System) -> Array:
    """The standard deviation of demand, or enough to stand in for it when demand never varies."""
    return jnp.sqrt(jnp.maximum(system.demand.variance, 0.05))


def relaxed_profit(
    key: Array,
    system: System,
    policy: Policy,
    *,
    temperature: Values = 0.1,
    periods: int = 1_000,
    seeds: int = 64,
    warmup: int | None = None,
) -> Array:
    """The average profit of one policy in the relaxation, from an empty start.

    It is differentiable in the policy's parameters, the price, the two costs and the patience,
    but not in demand. `temperature` is in units of stock. The demands are those that `evaluate`
    draws from the same key. Under `jax.grad`, memory grows with `periods * seeds`.
    """
    check_range("temperature", temperature)
    check_count("seeds", seeds, 1, MAX_SEEDS)
    check_count("periods", periods, 1, 2**28 // seeds)
    skipped = 20 * (system.lead_time + 5) if warmup is None else warmup
    check_count("warmup", skipped, 0, 2**28 // seeds)
    policy.check_lead_time(system.lead_time)
    if policy.shape != ():
        raise ValueError("relaxed_profit takes one policy; map it over a grid with jax.vmap")
    parts = Grid.of(policy, roles_of(policy, policy.is_grid), as_given=True)
    return _relaxed_profit(
        key, system, system.single(), parts, temperature, skipped, periods, seeds
    )


@partial(backend.compiled, static=("warmup", "periods", "seeds"))
def _relaxed_profit(
    key: Array,
    system: System,
    single: System,
    parts: Grid[Policy],
    temperature: Values,
    warmup: int,
    periods: int,
    seeds: int,
) -> Array:
    source = noise.sampler(key, single.demand.pmf, single.patience)
    demands = draw_demands(source, 0, warmup + periods, seeds).astype(float)
    system, parts, temperature = jax.tree.map(
        lambda x: jnp.asarray(x).astype(float), (system, parts, temperature)
    )
    empty = jax.tree.map(jnp.zeros_like, flowing_state(system, seeds))
    return relaxed_path(system, parts.first, empty, demands, temperature)[1][warmup:].mean()
