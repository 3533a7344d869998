"""`GradientLearner`: stochastic gradient descent on the simulated cost under the fitted model.

It fits demand and patience as `GridUCB` does (see `model_based`). In place of a search of the grid,
each review takes a few steps of Adam (Kingma and Ba, 2015) from the policy in play. The objective
is the mean cost `C` over the six plausible models, and its gradient is estimated by central
differences on common random numbers:

    (C(x + h[i] e[i]) - C(x - h[i] e[i])) / (2 h[i]),   for each parameter i.

The descent runs in scaled parameters (`jaxinv.search.scaling`). Their origin is the family's first
guess under the fit, and their unit is a sixth of its search range, so one tuning suits any demand.
"""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import check_count
from jaxinv.core.pytree import static
from jaxinv.fit.em import Estimate
from jaxinv.fit.uncertainty import plausible_models
from jaxinv.learn.model_based import Memory, ModelBasedLearner
from jaxinv.learn.simulation import fitted_system, simulate_policies
from jaxinv.models.backorder.setting import Setting
from jaxinv.search.descent import Descent, descend
from jaxinv.search.objective import with_central_differences
from jaxinv.search.scaling import Scaling

# These constants, and those of `_optimizer`, are judgements. The studies of docs/results.md measure
# them together, and none was measured alone.
PERIODS = 64  # under each plausible model in each step; more would cost time, and lessen the noise
HALF_WIDTH = 0.3  # of a central difference, in scaled parameters; as in `gradient_search`
# A review starts at most so far from the first guess, in scaled parameters. Further out, a cap or a
# level may never bind, and its gradient is then zero.
MAX_START = 4


class GradientLearner(ModelBasedLearner):
    """A learner that fits a model to its sales, and takes gradient steps on the model's cost.

    It runs on a `System` only. After each epoch it fits the demand distribution and the patience to
    all its sales, as `GridUCB` does. It then takes steps of Adam on the mean cost `C` over six
    models that lie one standard error from the fit. The gradient in parameter `i` is

        (C(x + h[i] e[i]) - C(x - h[i] e[i])) / (2 h[i]),

    a central difference between whole-number policies, on common random numbers. So its work grows
    with the number of parameters, and not with the number of policies. It has no exploration bonus.

    Args:
        growth: The length of an epoch, as a share of all the periods before it. An epoch has at
            least two periods.
        steps: The steps of Adam in each review. The learner plays the mean of the last
            `1 + steps // 3` iterates, rounded.
        first_share: The first guess at mean demand, as a share of the most that the setting's
            `s_max` allows. Set it to 1 if demand is known to be steady.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> learners = {"gradient": ji.GradientLearner()}
        >>> study = ji.regret_study(jax.random.key(0), system, learners, periods=50, seeds=8)
        >>> bool(study.regrets["gradient"].excess_regret_pct[-1] < 3)
        True
    """

    steps: int = static(default=12)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("steps", self.steps, 1, 10_000)

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Memory) -> Array:
        """Internal: descends from the policy in play, and returns the mean of the last iterates.

        Averaging them removes much of the noise that the last steps leave.
        """
        system = fitted_system(setting, fitted.pmf, fitted.patience)
        scaling = Scaling.of(system, setting.policies)
        models = plausible_models(fitted)

        def project(scaled: Array) -> Array:
            non_negative = jnp.maximum(scaled, -scaling.origin / scaling.unit)
            return scaling.clip(non_negative, np.array(setting.limits, np.float32))

        def loss(scaled: Array, _: None, step: Array) -> tuple[Array, None]:
            def costs_of(policies: Array) -> tuple[Array, None]:
                step_key = key ^ jnp.stack([step, 0]).astype(np.uint32)
                averages = simulate_policies(step_key, setting, models, policies, PERIODS)
                return -averages.profit.mean(0), None

            cost, _ = with_central_differences(costs_of, scaling, scaled, HALF_WIDTH)
            return cost / (setting.holding * scaling.unit.max() + 1e-30), None

        optimizer = _optimizer(memory.time, self.steps)
        in_play = (memory.parameters - scaling.origin) / scaling.unit
        start = Descent.start(project(jnp.clip(in_play, -MAX_START, MAX_START)), optimizer)
        _, trace = descend(loss, optimizer, start, np.arange(self.steps, dtype=np.int32), project)
        averaged = 1 + self.steps // 3
        return scaling.in_units(trace.parameters[-averaged:].mean(0))


def _optimizer(time: Array, steps: int) -> optax.GradientTransformation:
    """Returns Adam, with short memories that suit a review of a dozen steps.

    The learning rate falls as `1 / sqrt(time)`, as the fit's error does. Within the review it
    falls further, to a fifth.
    """
    rate = jnp.clip(1.5 / jnp.sqrt(jnp.float32(time)), 0.03, 0.4)
    decay = optax.linear_schedule(1.0, 0.2, steps)
    return optax.adam(lambda step: rate * jnp.float32(decay(step)), b1=0.5, b2=0.9)
