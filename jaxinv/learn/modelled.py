"""Learners that fit demand and patience to all sales so far, and choose a policy for the fit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.core.checks import Number, check_count
from jaxinv.core.demand import Demand
from jaxinv.core.learner import EpochLearner
from jaxinv.core.pytree import static
from jaxinv.fit.estimate import Estimate, estimate, lot_for, plausible_models
from jaxinv.fit.likelihood import Log, as_log
from jaxinv.fit.shape import curve, moments
from jaxinv.learn.choice import best_bound
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.agents import Blind
from jaxinv.models.backorder.rules import family_of
from jaxinv.models.backorder.setting import Observation, Setting, Shelf
from jaxinv.models.backorder.system import MOST_PATIENT
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import Descent, descend
from jaxinv.search.objective import Objective, family_smoothness
from jaxinv.search.scaling import Scaling
from jaxinv.simulate import tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.outline import Tree

SAFETY = 3.3  # square roots of the mean, between it and the end of the range
SIGHT = 15  # times the root of the time: periods with stock to be seen before it may give up
PRIOR_PERIODS = 6.0  # the weight of the first guess at demand
SHORT_LOG = 2_048  # periods, up to which reading it suits a native routine


class Belief(NamedTuple):
    pmf: Array
    patience: Array
    parameters: Array  # of the policy being played


class Ledger(NamedTuple):
    key: Array
    time: Array
    epoch_end: Array
    sales: Array  # the last `horizon` periods, as a ring; negative, as ~sales, when sold out
    belief: Belief


def _prior(setting: Setting, most: Number = np.inf) -> Array:
    """A guess at demand, from the search range alone, with a mean of at most `most`.

    Its mean makes `s_max` a high quantile of what an order covers, were demand somewhat more
    variable than Poisson. For lumpy demand that is far too high, so the fit draws it down.
    """
    units = 1 << (2 * setting.full_stock + 63).bit_length() - 1
    mean = ((setting.s_max + SAFETY**2 / 4) ** 0.5 - SAFETY / 2) ** 2 / (setting.lead_time + 1)
    mean = jnp.minimum(jnp.float32(mean), most)
    return curve(max(units, 64), mean, 1.5 * mean + mean**2 / 50)


def _recall(size: int, setting: Setting, memory: Ledger) -> tuple[Log, Array, Array, Array]:
    """What a review starts from: the log, its lot for `size` cells, the prior, and a key."""
    wrapped = memory.time > setting.horizon
    entries = jnp.roll(memory.sales, jnp.where(wrapped, -memory.time, 0))
    recorded = jnp.arange(setting.horizon, dtype=jnp.int32) < memory.time
    log = as_log(jnp.maximum(entries, ~entries), entries < 0, recorded, ~wrapped)
    prior = PRIOR_PERIODS * _prior(setting, 1.1 * moments(memory.belief.pmf)[0])
    return log, lot_for(log, size), prior, jax.random.fold_in(memory.key, memory.time)


def _system(setting: Setting, pmf: Array, patience: Array) -> System:
    return setting.system(Demand(pmf), jnp.minimum(patience, MOST_PATIENT))


class _Modelled(EpochLearner[Ledger]):
    """Each epoch is `growth` times as long as all before it, so 1,000 periods take about 30."""

    growth: Number = 0.25

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"growth": (0, 100)}

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Ledger) -> Array:
        raise NotImplementedError

    def init(self, key: Array, setting: Setting) -> Ledger:
        pmf, patience = _prior(setting), jnp.float32(0.5)
        guess = family_of(setting.family).guess(_system(setting, pmf, patience))
        belief = Belief(pmf, patience, jnp.clip(guess, 0, np.array(setting.limits, np.float32)))
        return Ledger(
            key, jnp.int32(0), jnp.int32(2), jnp.zeros(setting.horizon, jnp.int32), belief
        )

    def act(self, setting: Setting, memory: Ledger, shelf: Shelf) -> Number:
        parameters = jnp.round(memory.belief.parameters).astype(jnp.int32)
        return family_of(setting.family).grid(parameters).order(shelf.as_state())

    def note(self, setting: Setting, memory: Ledger, observation: Observation) -> Ledger:
        entry = jnp.where(observation.closing == 0, ~observation.sales, observation.sales)
        place = memory.time % setting.horizon
        if tuning.on_cpu():
            sales = memory.sales.at[place].set(entry)
        else:  # a pass over the ring fuses with the periods around it, as a scatter does not
            sales = jnp.where(
                np.arange(setting.horizon, dtype=np.int32) == place, entry, memory.sales
            )
        return memory._replace(time=memory.time + 1, sales=sales)

    def periods_to_review(self, setting: Setting, memory: Ledger) -> Array:
        return memory.epoch_end - memory.time

    @tuning.exact_products
    def review(self, setting: Setting, memory: Ledger) -> Ledger:
        length = jnp.int32(self.growth * jnp.float32(memory.time))
        epoch_end = memory.time + jnp.clip(length, 2, max(setting.horizon, 1_000))
        belief = tuning.one_at_a_time(type(self)._rethink)(self, setting, memory)
        return memory._replace(epoch_end=epoch_end, belief=belief)

    @jax.jit  # so that it is traced once
    def _rethink(self, setting: Setting, memory: Ledger) -> Belief:
        size = 64 if setting.s_max <= 20 * (setting.lead_time + 1) else 128
        is_small = max(setting.horizon, len(memory.belief.pmf)) <= SHORT_LOG
        log, lot, prior, key = tuning.native_if(is_small, partial(_recall, size), setting, memory)
        start = memory.belief.pmf, memory.belief.patience
        # From the last epoch's fit, one Newton step is all that a long history needs.
        steps = jnp.clip(200 // memory.time, 1, 3)
        fitted = estimate(log, prior, start, size, lot, steps)
        parameters = self.choose(key, setting, fitted, memory)
        return Belief(fitted.pmf, fitted.patience, parameters)


class GridUCB(_Modelled):
    """Run the whole policy grid under the fit, and its best under six plausible models.

    It plays the highest upper bound on a policy's gain over the one that looks best: the mean, plus
    up to `optimism` standard errors if that one would miss most of its sales. So a leap out of too
    little stock gets the bonus, and a small step, which shows little, does not. An empty shelf
    shows nothing, so it gives an item up only on the evidence of many periods with stock.
    """

    optimism: Number = 3.0

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"optimism": (0, 100)}

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Ledger) -> Array:
        pmfs, patiences = plausible_models(fitted)
        stacked = jnp.vstack([fitted.pmf, pmfs]), jnp.append(fitted.patience, patiences)
        models = jax.vmap(lambda *x: _system(setting, *x))(*stacked)
        # Early estimates roam enough by themselves.
        optimism = jnp.float32(self.optimism) * lax.rsqrt(1 + 1_000 / jnp.float32(memory.time))
        periods = jnp.minimum(memory.time, setting.horizon)
        sighted = periods - (memory.sales == ~0).sum(dtype=np.int32)
        must_see = jnp.float32(sighted) < SIGHT * jnp.sqrt(jnp.float32(periods))
        held = jnp.int32(memory.belief.parameters)
        return jnp.float32(best_bound(key, models, setting, held, memory.time, optimism, must_see))


class GradientLearner(_Modelled):
    """Take `steps` steps of gradient search on the fitted model in each epoch.

    It draws demand from the model one standard error above the fit, to keep demand in sight.
    """

    steps: int = static(default=12)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("steps", self.steps, 1, 10_000)

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Ledger) -> Array:
        """Take `steps` of Adam from the last parameters, on paths of the fitted system."""
        system = _system(setting, plausible_models(fitted)[0][0], fitted.patience)
        scaling = Scaling.of(system, family := family_of(setting.family))
        most = np.array(setting.limits, np.float32)
        job = Job.of(
            key, system, State(0, 0, jnp.full(system.lead_time, jnp.int32(system.demand.mean)))
        )
        smoothness = family_smoothness(job, family)
        jumps = smoothness.jumps or setting.supplier.charges or setting.supplier.has_lots
        by_differences = jumps or smoothness.has_threshold
        # Policies that jump fall out of step, and need long paths.
        objective = Objective(Paths.of(job), *((512, 4) if jumps else (48, 32)))
        # Steps shrink as the fit firms up.
        rate = jnp.clip(1.5 / jnp.sqrt(jnp.float32(memory.time)), 0.03, 0.4)
        decay = optax.linear_schedule(1.0, 0.2, self.steps)
        optimizer = optax.adam(lambda count: rate * jnp.float32(decay(count)), b1=0.5, b2=0.9)

        def within(x: Array) -> Array:
            return scaling.clip(jnp.maximum(x, -scaling.origin / scaling.unit), most)

        def build(point: Array) -> Blind:
            return Blind(family.grid(point))

        def loss(x: Array, states: Tree, count: Array) -> tuple[Array, Tree]:
            if by_differences:
                return objective.by_differences(build, scaling, x, 0.3, states, count)
            return objective.relaxed(build(scaling.in_units(x)), 0.15, states, count)

        # Far from the optimum a cap, or the level, has no gradient: keep both within reach.
        x = jnp.clip((memory.belief.parameters - scaling.origin) / scaling.unit, -4, 4)
        states = objective.first_states(2 * family.size if by_differences else None)
        start = Descent.begun(within(x), optimizer, states)
        counts = np.arange(self.steps, dtype=np.int32)
        path = descend(loss, optimizer, start, counts, within)[1].parameters
        return scaling.in_units(path[-1 - self.steps // 3 :].mean(0))
