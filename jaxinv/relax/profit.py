"""`relaxed_profit`: the average profit, as a function that `jax.grad` can differentiate.

Its value is the average over relaxed sample paths. Its derivative is the sum of three terms:

1. The pathwise derivative of that average, which JAX computes.
2. The derivative through the model's probabilities, from `coupling`.
3. Where the model or the policy jumps, finite differences in the policy's integer parameters, from
   `differences`. They replace the pathwise derivative in those parameters.

The last two terms have the value zero and need simulations of their own. A custom derivative rule
runs each of them only if one of its inputs is being differentiated.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxinv.core.checks import (
    MAX_SEEDS,
    Flag,
    Number,
    check_count,
    check_range,
    is_traced,
    stop_gradient,
    warn,
)
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model, profit_of_counts
from jaxinv.core.policy import Policy
from jaxinv.relax.coupling import probability_term
from jaxinv.relax.differences import discrete_profits, finite_differences
from jaxinv.relax.form import Smoothness, smoothness_of
from jaxinv.relax.kinks import MIN_THRESHOLD_WIDTH
from jaxinv.relax.parameters import IntegerParameters
from jaxinv.relax.paths import Paths
from jaxinv.relax.window import Window
from jaxinv.simulate import tuning
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import Faults
from jaxinv.simulate.prepared import PreparedModel, one_policy
from jaxinv.simulate.signature import Tree

MAX_PATH_PERIODS = 2**28  # periods times paths: a guard against a mistyped size, set by judgement


def relaxed_profit(
    key: Array,
    system: Model,
    policy: Policy,
    *,
    temperature: Number = 0.1,
    periods: int = 1_000,
    seeds: int = 64,
    warmup: int | None = None,
) -> Array:
    """Estimates a policy's average profit, differentiably in the policy and in the model.

    The model's own `step` runs on real numbers. Binomial thinning is interpolated between integers,

        K(n) = K(m) + (n - m) (K(m + 1) - K(m)),    m = floor(n),

    and the policy's `kinks` are smoothed. First derivatives estimate those of the discrete system:

    - In a probability or a distribution, they are measure-valued derivatives (Pflug, 1996), from
      coupled pairs of discrete sample paths. These are unbiased.
    - In a policy's parameters, and in a model's prices and other numbers, they are pathwise.
    - In a policy's integer parameters, they are finite differences between the neighbouring
      integers if the model or the policy has a discontinuity, or if a probability depends on the
      action. A threshold written with `kinks` counts as a discontinuity below a temperature of 0.4.

    A `RuntimeWarning` says when a derivative is known to be biased. The function runs under
    `jax.jit` and `jax.vmap`. The manual's page on gradients has the details.

    Args:
        key: A JAX random key, which fixes the sample paths. The demands are those of `evaluate`.
        system: A `System`, or any other `Model`.
        policy: One policy. Its integer parameters may be given as real numbers.
        temperature: The width over which the policy's `kinks` are smoothed, in units of stock.
        periods: The number of periods that count on each sample path.
        seeds: The number of sample paths.
        warmup: The number of periods that are left out first; by default, as in `evaluate`.

    Returns:
        The average profit per period, a scalar. It is NaN if a traced input is invalid, or leads to
        a negative order.

    Raises:
        ValueError: If an input that is not traced is invalid, or leads to a negative order.

    Examples:
        The derivative at a level of 25.5 estimates the gain from raising the level from 25 to 26.

        >>> import jax, jaxinv as ji
        >>> key = jax.random.key(0)
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> slope = jax.grad(lambda s: ji.relaxed_profit(key, system, ji.BaseStock(s)))(25.5)
        >>> low, high = (ji.stationary(system, ji.BaseStock(s)).profit for s in (25, 26))
        >>> bool(abs(slope - (high - low)) < 0.02)
        True
    """
    check_range("temperature", temperature)
    check_count("seeds", seeds, 1, MAX_SEEDS)
    check_count("periods", periods, 1, MAX_PATH_PERIODS // seeds)
    if not isinstance(policy, Policy) or policy.shape != ():
        raise ValueError("relaxed_profit takes one policy; map it over a grid with jax.vmap")
    prepared, parameters = PreparedModel.of(key, system), IntegerParameters.of(policy)
    integer_policy = parameters.policy(jnp.int32(stop_gradient(parameters).values))
    one_policy(
        integer_policy, stop_gradient(system)
    )  # raises if the policy does not suit the model
    if warmup is None:
        window = Window.of(stop_gradient(system).warmup_periods(), periods, seeds)
    else:
        check_count("warmup", warmup, 0, MAX_PATH_PERIODS // seeds)
        window = Window.of(warmup, periods, seeds)

    smoothness = smoothness_of(prepared, parameters.parts)
    by_differences = _needs_differences(system, smoothness, temperature)
    if smoothness.takes_reals:
        # A prepared model is in 32 bits, to share compiled code. In 64-bit mode, keep all digits.
        precise = prepared
        if jax.enable_x64.value:
            precise = prepared._replace(model=Grid.whole(system, as_given=True))
        profit, faults = _pathwise(precise, parameters, by_differences, temperature, window)
    else:
        points = stop_gradient(parameters).rounded(seeds)[None]
        (profit,), faults = discrete_profits(prepared, parameters, points, window)
    if not is_traced(faults):
        faults.raise_any()

    may_need_differences = is_traced(by_differences) or bool(by_differences)
    corrections = partial(_corrections, smoothness, may_need_differences)
    profit += _derivative_only(corrections, prepared, parameters, window, by_differences)
    is_valid = (
        prepared.is_valid & policy._fields_are_valid() & (temperature >= 0) & (faults.word == 0)
    )
    return profit * jnp.where(is_valid, 1.0, jnp.nan)


def _needs_differences(model: Model, smoothness: Smoothness, temperature: Number) -> Flag:
    """Decides whether the policy's integer parameters get finite differences, and warns of a jump.

    The answer is a traced flag if it depends on a traced temperature or order cost.
    """
    orders_in_lots = stop_gradient(model).search_scales().orders_in_lots
    if smoothness.jumps or (not is_traced(orders_in_lots) and orders_in_lots):
        warn(
            "this model or policy jumps, as it does where it compares or rounds a quantity. The "
            "gradient in a policy's integer parameters is therefore taken by differences. That in "
            "a probability is unaffected, but that in any other number that moves the jump misses "
            "it. To smooth a policy's jump, write `relaxed_order` with its `kinks`"
        )
    if smoothness.jumps or smoothness.has_controlled_calls:
        return True
    has_sharp_threshold = (
        smoothness.has_threshold and stop_gradient(temperature) < MIN_THRESHOLD_WIDTH
    )
    return orders_in_lots | has_sharp_threshold


@tuning.compiled
def _pathwise(
    prepared: PreparedModel,
    parameters: IntegerParameters,
    by_differences: Flag,
    temperature: Number,
    window: Window,
) -> tuple[Array, Faults]:
    """Returns the average profit over relaxed sample paths, and any faults.

    If `by_differences`, the average has no derivative in the policy's integer parameters.
    """
    paths, values = Paths.of(prepared), parameters.values
    values = jnp.where(by_differences, stop_gradient(values), values)
    policy = Grid.whole(parameters.policy(values), as_given=True)

    def period(
        inputs: tuple[Paths, Grid[Policy], Number], state: Tree, number: Array, noise: Noise
    ) -> tuple[Tree, tuple[Array, Faults]]:
        paths, policy, temperature = inputs
        state, (counts, faults) = paths.relaxed_period(policy.first, temperature, state, noise)
        return state, (profit_of_counts(paths.model.prices(), counts)[None], faults)

    states = paths.first_states(window.seeds, real=True)
    (profit,), faults = window.average(paths, period, (paths, policy, temperature), states)
    return profit, faults


def _corrections(
    smoothness: Smoothness,
    may_need_differences: bool,
    is_differentiated: tuple[PreparedModel, IntegerParameters, Window, bool],
    prepared: PreparedModel,
    parameters: IntegerParameters,
    window: Window,
    by_differences: Flag,
) -> Array:
    """Returns zero, with the terms of the derivative that the pathwise derivative lacks.

    `is_differentiated` mirrors the last four arguments, with a boolean in place of each leaf. Only
    the terms that those leaves need are computed. A bias that no term corrects gets a warning.
    """
    prepared_flags, parameter_flags, _, _ = is_differentiated
    model_leaves = {i for i, flag in enumerate(jax.tree.leaves(prepared_flags.model)) if flag}
    policy_leaves = {i for i, flag in enumerate(parameter_flags.parts.shared) if flag}
    integer_leaves = policy_leaves.intersection(parameters.indices)
    real_leaves = policy_leaves - integer_leaves

    if model_leaves & smoothness.fields_with_jumps:
        warn("the model jumps in a number that is differentiated, and the gradient misses the jump")
    if real_leaves and (smoothness.has_threshold or smoothness.has_controlled_calls):
        warn(
            "the gradient in a policy's real parameters is biased by a threshold, or by a "
            "probability that depends on the action. In parameters declared `int` it is not"
        )

    total = jnp.zeros(())
    calls = _calls_that_depend_on(prepared, model_leaves)
    if calls:
        total += probability_term(prepared, parameters, window, calls).astype(float)
    if may_need_differences and integer_leaves:
        values = parameters.values
        slopes = finite_differences(stop_gradient(prepared), stop_gradient(parameters), window)
        total += (jnp.where(by_differences, slopes, 0) * (values - stop_gradient(values))).sum()
    return total


def _calls_that_depend_on(prepared: PreparedModel, model_leaves: set[int]) -> tuple[int, ...]:
    """Returns the indices of the calls on `chance` whose probabilities depend on these leaves."""
    step = prepared.signature.step
    calls = []
    for k, site in enumerate(step.sites):
        has_one_outcome = site.support == 1 or 0 in site.shape
        if step.site_fields[k] & model_leaves and not has_one_outcome:
            calls.append(k)
    return tuple(calls)


def _derivative_only(function: Callable[..., Array], *arguments: object) -> Array:
    """Returns zero, with the derivative of `function(is_differentiated, *arguments)`.

    The function runs only when a derivative is taken. `is_differentiated` has the structure of
    `arguments`, and says for each leaf whether the derivative is being taken in it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]

    @jax.custom_jvp
    def zero(*traced_leaves: Array) -> Array:
        return jnp.zeros(())

    def zero_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        """Differentiates `function` in the leaves whose tangents are not known to be zero. The
        dicts here are keyed by the index of a leaf."""
        values = dict(enumerate(leaves)) | dict(zip(traced, primals, strict=True))
        directions = {
            i: tangent
            for i, tangent in zip(traced, tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        }
        is_differentiated = jax.tree.unflatten(structure, [i in directions for i in values])

        def function_of(varied: dict[int, Array]) -> Array:
            rebuilt = jax.tree.unflatten(structure, (values | varied).values())
            return function(is_differentiated, *rebuilt)

        varied = {i: values[i] for i in directions}
        return zero(*primals), jax.jvp(function_of, (varied,), (directions,))[1]

    zero.defjvp(zero_jvp, symbolic_zeros=True)
    return zero(*(leaves[i] for i in traced))
