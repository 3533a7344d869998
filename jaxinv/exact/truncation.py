"""Checks that a model's limits do not distort its exact answers.

The exact methods work on a truncated model: a state outside `state_limits` is moved to the nearest
one inside (it is "cut"), and only actions within `action_limits` are considered. If that happens
often, the answer describes the truncated model and not the user's. `solve` and `stationary` then
ask the model for wider limits, and warn if those still bind.
"""

from collections.abc import Callable
from typing import TypeVar

from jaxinv.core.checks import warn
from jaxinv.core.model import Model
from jaxinv.exact.memory import TooLargeError

Result = TypeVar("Result")

# These three are judgements, not measurements. Lower thresholds would give more needless warnings
# and repeated solves; higher ones would let a truncated answer pass for the true one.
MAX_CUT_PROBABILITY = 1e-6  # the share of periods in which the state is cut; `solve`'s tolerance
MAX_SHARE_AT_ACTION_LIMIT = 1e-3  # higher, since an action at its limit may well be the best one
MAX_WIDENINGS = 4


def widen_until_slack(
    model: Model, method: Callable[[Model], Result], limits_bind: Callable[[Result], bool]
) -> Result:
    """Run an exact method, and repeat it with wider limits for as long as they bind.

    It stops early if the model offers no wider limits, or if they do not fit in memory. The last
    result is returned in any case, and the caller warns if its limits still bind.
    """
    result = method(model)
    for _ in range(MAX_WIDENINGS):
        wider = model.with_wider_limits() if limits_bind(result) else None
        if wider is None:
            break
        try:
            model, result = wider, method(wider)
        except TooLargeError:
            break
    return result


def warn_if_states_are_cut(probability: float) -> None:
    """Warn if the state leaves its limits in more than a negligible share of periods."""
    if probability > MAX_CUT_PROBABILITY:
        warn(
            f"the state leaves its limits in {probability:.2g} of periods: widen state_limits. "
            "Check the lowest state as well as the highest; a flag needs both False and True"
        )


def warn_if_actions_are_limited(share: float) -> None:
    """Warn if the optimal action is at a limit in more than a negligible share of periods."""
    if share > MAX_SHARE_AT_ACTION_LIMIT:
        warn(
            f"the best action is at one of the action_limits in {share:.2g} of periods: "
            "widen them, unless that limit is a real capacity"
        )
