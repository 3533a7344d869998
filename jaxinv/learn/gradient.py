"""A learner that moves its policy down the slope of the cost under its fit."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import check_count
from jaxinv.core.pytree import static
from jaxinv.fit.estimate import Estimate, plausible_models
from jaxinv.learn.fitted import averages_under, system_with
from jaxinv.learn.fitting import FittingLearner, Memory
from jaxinv.models.backorder.setting import Setting
from jaxinv.search.descent import Descent, descend
from jaxinv.search.objective import with_central_differences
from jaxinv.search.scaling import Scaling

PERIODS = 64  # under each plausible model, in each step
REACH = 0.3  # of a central difference, in a parameter's units; as in `gradient_search`


class GradientLearner(FittingLearner):
    """In each epoch, take steps of Adam on the mean cost under six plausible models.

    The slopes are central differences between whole parameters, on common noise. So its work grows
    with the number of parameters, and not with that of policies. docs/learning.md has the
    equations. It needs a `System`.

    Attributes:
        growth: each epoch is so many times as long as all before it, and at least two periods.
        steps: in each epoch. It plays the mean of the last `1 + steps // 3`.
    """

    steps: int = static(default=12)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("steps", self.steps, 1, 10_000)

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Memory) -> Array:
        system, customers = (
            system_with(setting, fitted.pmf, fitted.patience),
            plausible_models(fitted),
        )
        scaling, most = Scaling.of(system, setting.policies), np.array(setting.limits, np.float32)
        # Steps shrink as the fit firms up.
        rate = jnp.clip(1.5 / jnp.sqrt(jnp.float32(memory.time)), 0.03, 0.4)
        decay = optax.linear_schedule(1.0, 0.2, self.steps)
        optimizer = optax.adam(lambda count: rate * jnp.float32(decay(count)), b1=0.5, b2=0.9)

        def within(x: Array) -> Array:
            return scaling.clip(jnp.maximum(x, -scaling.origin / scaling.unit), most)

        def loss(x: Array, _: None, count: Array) -> tuple[Array, None]:
            def costs_at(points: Array) -> tuple[Array, None]:
                own = key ^ jnp.stack([count, 0]).astype(np.uint32)
                return -averages_under(own, setting, customers, points, PERIODS).profit.mean(
                    0
                ), None

            cost, _ = with_central_differences(costs_at, scaling, x, REACH)
            return cost / (setting.holding * scaling.unit.max() + 1e-30), None

        # Far from the optimum a cap, or the level, has no gradient: keep both within reach.
        x = jnp.clip((memory.parameters - scaling.origin) / scaling.unit, -4, 4)
        counts = np.arange(self.steps, dtype=np.int32)
        _, steps = descend(loss, optimizer, Descent.begun(within(x), optimizer), counts, within)
        return scaling.in_units(steps.parameters[-1 - self.steps // 3 :].mean(0))
