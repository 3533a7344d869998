"""The average profit as a function that `jax.grad` takes.

Its value is that of paths on real numbers. Its derivative is the sum of three parts: the slope of
those paths; `coupling`, for the model's probabilities; and `differences`, where a rule jumps.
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
    frozen,
    is_traced,
    warn,
)
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model, priced
from jaxinv.core.policy import Policy
from jaxinv.relax.coupling import through_probabilities
from jaxinv.relax.differences import discrete_profits, slopes
from jaxinv.relax.form import Smoothness, smoothness_of
from jaxinv.relax.kinks import NARROWEST_STEP
from jaxinv.relax.parameters import Parameters
from jaxinv.relax.paths import Paths
from jaxinv.relax.window import Window
from jaxinv.simulate import tuning
from jaxinv.simulate.job import Job, one_policy
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.period import Faults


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
    """The average profit of one policy, differentiable in the policy and in the model.

    The model's own `step` runs on real numbers, with thinning interpolated between whole ones.
    First derivatives estimate those of the discrete system:

    - In a probability or a distribution they are unbiased, from coupled pairs of discrete paths.
    - In a policy's parameters and a model's other numbers, they are the slope of the path.
    - Where a rule jumps, or the policy moves a probability, those in the policy's whole parameters
      are differences between the neighbouring whole numbers. A step that `kinks` smooths counts
      as a jump below a temperature of 0.4. A bias that remains gets a warning.

    Args:
        key: fixes the sample paths. The draws are those of `evaluate`.
        system: any model.
        policy: one policy, whose whole parameters may have fractions.
        temperature: the width of the policy's `kinks`, in units of stock.
        periods, seeds: the length and the number of the paths.
        warmup: periods that are left out first; by default, as in `evaluate`.

    Returns:
        The profit a period. An invalid input or a negative order raises `ValueError`; or, if it
        is traced, makes the profit NaN.
    """
    check_range("temperature", temperature)
    check_count("seeds", seeds, 1, MAX_SEEDS)
    check_count("periods", periods, 1, 2**28 // seeds)
    if not isinstance(policy, Policy) or policy.shape != ():
        raise ValueError("relaxed_profit takes one policy; map it over a grid with jax.vmap")
    job, parameters = Job.of(key, system), Parameters.of(policy)
    one_policy(parameters.policy(jnp.int32(frozen(parameters).values)), frozen(system))
    if warmup is not None:
        check_count("warmup", warmup, 0, 2**28 // seeds)
    window = Window.of(
        frozen(system).warmup_periods() if warmup is None else warmup, periods, seeds
    )

    smoothness = smoothness_of(job, parameters.parts)
    in_lots = frozen(system).search_scales().orders_in_lots
    if smoothness.jumps or (not is_traced(in_lots) and in_lots):
        warn(
            "this model or policy jumps, as it does where it compares or rounds a quantity. The "
            "gradient in whole parameters is by differences, and in others it misses the jump. "
            "A policy can smooth one: write `relaxed_order` with its `kinks`"
        )
    is_cold = frozen(temperature) < NARROWEST_STEP
    by_differences = (
        smoothness.jumps
        or smoothness.is_steered
        or (in_lots | (smoothness.has_threshold and is_cold))
    )
    if smoothness.takes_reals:
        # Unless it is asked for more digits, it shares compiled code as a simulation does.
        own = job._replace(model=Grid.whole(system, True)) if jax.enable_x64.value else job
        profit, faults = _relaxed(own, parameters, by_differences, temperature, window)
    else:
        points = frozen(parameters).rounded(seeds)[None]
        (profit,), faults = discrete_profits(job, parameters, points, window)
    if not is_traced(faults):
        faults.raise_any()

    other_parts = partial(
        _other_parts, smoothness, is_traced(by_differences) or bool(by_differences)
    )
    profit += _only_the_derivative(other_parts, job, parameters, window, by_differences)
    is_valid = job.is_valid & policy._fields_are_valid() & (temperature >= 0) & (faults.word == 0)
    return profit * jnp.where(is_valid, 1.0, jnp.nan)


@tuning.compiled
def _relaxed(
    job: Job,
    parameters: Parameters,
    by_differences: Flag,
    temperature: Number,
    window: Window,
) -> tuple[Array, Faults]:
    """The average over paths on real numbers."""
    paths, values = Paths.of(job), parameters.values
    policy = Grid.whole(parameters.policy(jnp.where(by_differences, frozen(values), values)), True)

    def period(
        given: tuple[Paths, Grid[Policy], Number], state: Tree, number: Array, noise: Noise
    ) -> tuple[Tree, tuple[Array, Faults]]:
        paths, policy, temperature = given
        after, (counts, faults) = paths.relaxed_period(policy.first, temperature, state, noise)
        return after, (priced(paths.model.prices(), counts)[None], faults)

    states = paths.first_states(window.seeds, real=True)
    (profit,), faults = window.average(paths, period, (paths, policy, temperature), states)
    return profit, faults


def _other_parts(
    smoothness: Smoothness,
    may_need_differences: bool,
    is_moved: tuple[Job, Parameters, Window, bool],
    job: Job,
    parameters: Parameters,
    window: Window,
    by_differences: Flag,
) -> Array:
    """Zero, with the derivatives that a path's own slope lacks, in the leaves that are moved."""
    fields = {i for i, flag in enumerate(jax.tree.leaves(is_moved[0].model)) if flag}
    survey, total = job.outline.step, jnp.zeros(())
    if fields & smoothness.jumpy_fields:
        warn("the model jumps with one of the numbers that are differentiated, which this misses")
    moved = {i for i, flag in enumerate(is_moved[1].parts.shared) if flag}
    if moved - parameters.least.keys() and (smoothness.has_threshold or smoothness.is_steered):
        warn(
            "the gradient in a policy's real parameters is biased by a threshold, or by a "
            "probability that the policy moves. In parameters that are declared `int` it is not"
        )
    calls = tuple(
        k
        for k, site in enumerate(survey.sites)
        if survey.sites_use[k] & fields and site.support != 1 and 0 not in site.shape
    )
    if calls:
        total += through_probabilities(job, parameters, window, calls).astype(float)
    if may_need_differences and moved & parameters.least.keys():
        values, found = parameters.values, slopes(frozen(job), frozen(parameters), window)
        total += (jnp.where(by_differences, found, 0) * (values - frozen(values))).sum()
    return total


def _only_the_derivative(function: Callable[..., Array], *arguments: object) -> Array:
    """Zero, with the derivative of `function(is_moved, *arguments)`; nothing runs unless asked.

    `is_moved` says for each leaf of the arguments whether it is being differentiated.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = [i for i, x in enumerate(leaves) if is_traced(x)]

    @jax.custom_jvp
    def zero(*given: Array) -> Array:
        return jnp.zeros(())

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        known = dict(enumerate(leaves)) | dict(zip(traced, primals, strict=True))
        moved = {i: x for i, x in zip(traced, tangents, strict=True) if type(x) is not SymbolicZero}
        is_moved = jax.tree.unflatten(structure, [i in moved for i in known])

        def of(some: dict[int, Array]) -> Array:
            return function(is_moved, *jax.tree.unflatten(structure, (known | some).values()))

        return zero(*primals), jax.jvp(of, ({i: known[i] for i in moved},), (moved,))[1]

    zero.defjvp(rule, symbolic_zeros=True)
    return zero(*(leaves[i] for i in traced))
