"""Sample paths that JAX can differentiate: a period on real or on whole numbers, and runs of them.

A state here has a last axis that runs along the paths.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Number, Values, frozen
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Model
from jaxinv.core.policy import Kinks, Policy
from jaxinv.relax.chance import Answer, as_drawn, as_raw_words
from jaxinv.relax.form import RealForm, in_types, real_form, smooth_order, stepped
from jaxinv.relax.kinks import Smooth, softly_rounded
from jaxinv.simulate import noise
from jaxinv.simulate.job import Job
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.outline import Tree, copied
from jaxinv.simulate.period import NEGATIVE_ORDER, ORDER, Checks, Faults, checked_action, laid_out
from jaxinv.simulate.sites import Site

C = TypeVar("C")  # what a period hands to the next
Y = TypeVar("Y")  # what it yields


class Stepped(NamedTuple):
    """What a period yields on one path."""

    counts: Counts
    faults: Faults


class Paths(NamedTuple):
    """A model with its noise. It is a pytree."""

    job: Job
    form: RealForm
    sampler: noise.Sampler

    @classmethod
    def of(cls, job: Job, *extra: tuple[Site, Demand | Values | None]) -> "Paths":
        """The draws are those of a simulation of the job.

        After them comes noise for any `extra` calls, each given with its fixed argument.
        """
        calls = [*zip(job.outline.step.sites, job.arguments, strict=True), *extra]
        raw = [as_raw_words(site) for site, _ in calls]
        given = [x if site.method == "draw" else None for site, x in calls]
        sampler = noise.sampler(job.keys[0], raw, frozen(given), 0, job.first_period)
        return cls(job, real_form(job.outline, job.model)[0], sampler)

    @property
    def model(self) -> Model:
        return self.job.model.first

    def first_states(self, seeds: int, real: bool) -> Tree:
        states = jax.vmap(self.job.first_state, out_axes=-1)(jnp.arange(seeds, dtype=np.int32))
        return in_types(states, self.form.state if real else self.job.outline.state)

    def relaxed_period(
        self,
        policy: Policy,
        temperature: Number,
        state: Tree,
        noise: Noise,
        rounding: Number | None = None,
    ) -> tuple[Tree, Stepped]:
        """On one path. Smoothing may take an order a little below 0, and it is then 0.

        With `rounding`, a whole action is drawn toward whole numbers, by steps of that width.
        """
        checks, lowest = Checks(), self.job.lowest_action
        sharp, smooth = (
            laid_out(smooth_order(self.model, policy, state, kinks), lowest)
            for kinks in (Kinks(), Smooth(temperature))
        )

        def checked(sharp: Array, smooth: Array, low: Array) -> Array:
            slack = 0.5 if low.dtype == np.int32 else 1e-3  # for rounding
            checks.note((sharp < -slack) & (low >= 0), NEGATIVE_ORDER.format(ORDER))
            smooth = jnp.where((smooth < 0) & (low >= 0), 0.0, jnp.asarray(smooth, float))
            is_rounded = rounding is not None and low.dtype == np.int32
            return softly_rounded(smooth, cast(Number, rounding)) if is_rounded else smooth

        with jax.numpy_dtype_promotion("standard"):
            action = jax.tree.map(checked, sharp, smooth, lowest)
        after, counts = self.form.step(self.model, state, action, noise, checks)
        return in_types(after, self.form.state), Stepped(counts, checks.faults())

    def agent(self, policy: Policy) -> Agent:
        """A policy with whole parameters, as a simulation runs it."""
        return policy._own_agent() or self.model.agent_for(policy)

    def whole_action(self, agent: Agent, period: Array, state: Tree, checks: Checks) -> Tree:
        with jax.numpy_dtype_promotion("standard"):
            action = agent.act(period, agent.view(self.model, copied(state)))
        return checked_action(action, self.job.lowest_action, True, checks)

    def whole_step(
        self, state: Tree, action: Tree, noise: Noise, checks: Checks, answer: Answer = as_drawn
    ) -> tuple[Tree, Stepped]:
        outline = self.job.outline
        after, counts = stepped(outline, self.model, state, action, noise, checks, answer)
        return in_types(after, outline.state), Stepped(counts, checks.faults())

    def whole_period(
        self, agent: Agent, period: Array, state: Tree, noise: Noise, answer: Answer = as_drawn
    ) -> tuple[Tree, Stepped]:
        """On one path of the discrete system."""
        action = self.whole_action(agent, period, state, checks := Checks())
        return self.whole_step(state, action, noise, checks, answer)


def run(
    paths: Paths,
    period: Callable[[C, Array, Noise], tuple[C, Y]],
    carry: C,
    first: Number,
    shape: tuple[int, int],
) -> tuple[C, Y]:
    """From period `first` on, for a `shape` of `(periods, paths)`.

    `period` is for one path: it takes the carry, the number of the period, and its noise. What it
    yields comes back with the periods along a first axis, and the paths along a last.
    """
    count, seeds = shape
    numbers = jnp.int32(first) + jnp.arange(count, dtype=np.int32)
    drawn = noise.draw(paths.sampler, np.arange(seeds), first, count)
    drawn = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), drawn)
    on_all = jax.vmap(period, (-1, None, -1), -1, axis_size=seeds)
    return lax.scan(lambda carry, given: on_all(carry, *given), carry, (numbers, drawn))
