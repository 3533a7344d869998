"""Sample paths that JAX can differentiate.

The simulator's loop is built for speed, and has no gradient. This module has a plain one:
`scan_periods` is a `lax.scan` over periods of a `vmap` over paths. `Paths` supplies the period that
it repeats, either relaxed or discrete. Both kinds use the thinning of `relax.chance`, so that they
meet the same random numbers.

The methods that run a period take one path. Everywhere else, each array of a state has a last axis
that runs over the paths.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Number, Values, as_type_of, stop_gradient
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Model
from jaxinv.core.policy import Kinks, Policy
from jaxinv.relax.chance import Interceptor, as_drawn, as_raw_words
from jaxinv.relax.form import RealForm, real_form, relaxed_action, step_model
from jaxinv.relax.kinks import SmoothKinks, soft_round
from jaxinv.simulate import noise
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import (
    NEGATIVE_ORDER,
    ORDER,
    Checks,
    Faults,
    checked_action,
    in_action_structure,
)
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree, copied
from jaxinv.simulate.sites import Site

Carry = TypeVar("Carry")
Output = TypeVar("Output")


class PeriodOutput(NamedTuple):
    """The counts of one period on one path, and any errors that its checks found."""

    counts: Counts
    faults: Faults


class Paths(NamedTuple):
    """A model together with the source of its random numbers. It is a pytree.

    Attributes:
        prepared: The model, its first state and its keys.
        form: The model's types under the relaxation.
        sampler: Draws the noise of any period of any path.
    """

    prepared: PreparedModel
    form: RealForm
    sampler: noise.Sampler

    @classmethod
    def of(
        cls, prepared: PreparedModel, *extra_calls: tuple[Site, Demand | Values | None]
    ) -> "Paths":
        """Returns the paths whose draws are those of a simulation of `prepared`.

        The noise of a period has one entry for each of the model's calls on `chance`, and then one
        for each of the `extra_calls`, which are given with their fixed distributions.
        """
        calls = [*zip(prepared.signature.step.sites, prepared.arguments, strict=True), *extra_calls]
        sites = [as_raw_words(site) for site, _ in calls]
        distributions = [argument if site.method == "draw" else None for site, argument in calls]
        sampler = noise.sampler(
            prepared.keys[0], sites, stop_gradient(distributions), 0, prepared.first_period
        )
        form, _ = real_form(prepared.signature, prepared.model)
        return cls(prepared, form, sampler)

    @property
    def model(self) -> Model:
        return self.prepared.model.first

    def first_states(self, seeds: int, real: bool) -> Tree:
        """Returns the first states of `seeds` paths, in the relaxed types if `real`."""
        states = jax.vmap(self.prepared.first_state, out_axes=-1)(jnp.arange(seeds, dtype=np.int32))
        return _cast(states, self.form.state if real else self.prepared.signature.state)

    def relaxed_period(
        self,
        policy: Policy,
        temperature: Number,
        state: Tree,
        noise: Noise,
        rounding_width: Number | None = None,
    ) -> tuple[Tree, PeriodOutput]:
        """Runs one period of the relaxation on one path.

        Smoothing may take an order a little below 0, and it is then raised to 0. Only an order
        that is negative without smoothing is an error.

        Args:
            policy: One policy, whose parameters may be real.
            temperature: The width of the policy's kinks, in units of stock.
            state: The relaxed state at the start of the period.
            noise: The period's random numbers.
            rounding_width: If given, an integer action is rounded by `soft_round` of this width.

        Returns:
            The next state, and the period's output.
        """
        checks, lowest = Checks(), self.prepared.lowest_action
        all_kinks = Kinks(), SmoothKinks(temperature)
        exact, smooth = (
            in_action_structure(relaxed_action(self.model, policy, state, kinks), lowest)
            for kinks in all_kinks
        )

        def checked(exact: Array, smooth: Array, lowest: Array) -> Array:
            is_integer = lowest.dtype == np.int32
            slack = 0.5 if is_integer else 1e-3  # what rounds to 0, or is floating-point error
            checks.note((exact < -slack) & (lowest >= 0), NEGATIVE_ORDER.format(ORDER))
            order = jnp.where((smooth < 0) & (lowest >= 0), 0.0, jnp.asarray(smooth, float))
            if is_integer and rounding_width is not None:
                return soft_round(order, rounding_width)
            return order

        with jax.numpy_dtype_promotion("standard"):
            action = jax.tree.map(checked, exact, smooth, lowest)
        next_state, counts = self.form.step(self.model, state, action, noise, checks)
        return _cast(next_state, self.form.state), PeriodOutput(counts, checks.faults())

    def agent(self, policy: Policy) -> Agent:
        """Wraps a policy with integer parameters, as a simulation does."""
        return policy._own_agent() or self.model.agent_for(policy)

    def discrete_period(
        self,
        agent: Agent,
        period: Array,
        state: Tree,
        noise: Noise,
        intercept: Interceptor = as_drawn,
    ) -> tuple[Tree, PeriodOutput]:
        """Runs one period of the discrete system on one path: the agent acts, and the model steps.

        `period` is the period's number. Returns the next state and the period's output.
        """
        checks = Checks()
        with jax.numpy_dtype_promotion("standard"):
            action = agent.act(period, agent.view(self.model, copied(state)))
        action = checked_action(action, self.prepared.lowest_action, True, checks)
        return self.discrete_step(state, action, noise, checks, intercept)

    def discrete_step(
        self,
        state: Tree,
        action: Tree,
        noise: Noise,
        checks: Checks,
        intercept: Interceptor = as_drawn,
    ) -> tuple[Tree, PeriodOutput]:
        """Runs the model's half of `discrete_period`, for a given action."""
        signature = self.prepared.signature
        next_state, counts = step_model(
            signature, self.model, state, action, noise, checks, intercept
        )
        return _cast(next_state, signature.state), PeriodOutput(counts, checks.faults())


def scan_periods(
    paths: Paths,
    period: Callable[[Carry, Array, Noise], tuple[Carry, Output]],
    carry: Carry,
    first: Number,
    periods: int,
    seeds: int,
) -> tuple[Carry, Output]:
    """Runs `periods` consecutive periods on `seeds` paths.

    Args:
        paths: The source of the noise.
        period: Runs one period on one path. It takes the carry, the number of the period and its
            noise, and returns the next carry and an output.
        carry: The first carry. Each of its arrays has shape `(..., seeds)`.
        first: The number of the first period, which selects the noise.
        periods, seeds: The length and the number of the paths.

    Returns:
        The last carry, and the outputs, whose arrays have shape `(periods, ..., seeds)`.
    """
    numbers = jnp.int32(first) + jnp.arange(periods, dtype=np.int32)
    drawn = noise.draw(paths.sampler, np.arange(seeds), first, periods)
    by_period = jax.tree.map(lambda words: jnp.moveaxis(words, -2, 0), drawn)
    on_all_paths = jax.vmap(period, in_axes=(-1, None, -1), out_axes=-1, axis_size=seeds)
    return lax.scan(lambda carry, inputs: on_all_paths(carry, *inputs), carry, (numbers, by_period))


def _cast(tree: Tree, types: Tree) -> Tree:
    return jax.tree.map(lambda leaf, like: jnp.asarray(as_type_of(leaf, like)), tree, types)
