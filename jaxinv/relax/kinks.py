"""Smooth versions of the corners and thresholds in a policy.

A policy writes `relaxed_order` in terms of a `Kinks` object. A simulation passes one whose
operations are exact. The relaxation passes `SmoothKinks` instead. At a temperature `T`,

    positive(x)             = T softplus(x / T)
    minimum(x, y)           = x - positive(x - y)
    if_at_most(x, limit, a) = a sigmoid((limit + 1/2 - x) / T)

so that a parameter has a gradient even where it does not quite bind. As `T` goes to 0, these
become the exact operations on integers.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.core.policy import Kinks

# Two limits on the derivative of a smoothed threshold, which trade bias for variance. Both values
# are judgements. A threshold narrower than this many units has nearly all of its slope between two
# integers, where the state seldom lies:
MIN_THRESHOLD_WIDTH = 0.4
# A slope steeper than this amplifies a small change in the state, period after period:
MAX_THRESHOLD_SLOPE = 2


def soft_round(x: Array, width: Number) -> Array:
    """Rounds `x` by a smooth staircase whose steps are about `width` wide.

    The value is the soft rounding of Agustsson and Theis (2020). The derivative is 1 everywhere, as
    in a straight-through estimator.
    """
    value = lax.stop_gradient(x)
    middle = jnp.floor(value) + 0.5
    straight_through = x - value + middle
    return straight_through + jnp.tanh((value - middle) / width / 2) / jnp.tanh(0.25 / width) / 2


class SmoothKinks(Kinks):
    """Corners and thresholds, smoothed over about `temperature` units.

    Attributes:
        temperature: The width of the smoothing, in units of stock.
        has_threshold: Whether the policy has called `if_at_most` on this object.
    """

    def __init__(self, temperature: Number) -> None:
        self.temperature = jnp.maximum(temperature, 1e-6)  # it is a divisor
        self.has_threshold = False

    def positive(self, x: Number) -> Array:
        return self.temperature * jax.nn.softplus(x / self.temperature)

    def minimum(self, x: Number, y: Number) -> Array:
        return jnp.subtract(x, self.positive(x - y))

    def if_at_most(self, x: Number, limit: Number, amount: Number) -> Array:
        """Returns `amount` times a logistic step, centred midway between `limit` and `limit + 1`.

        The value follows the temperature. The derivative is that of a step which is wide enough to
        respect `MIN_THRESHOLD_WIDTH` and `MAX_THRESHOLD_SLOPE`.
        """
        self.has_threshold = True
        height = lax.stop_gradient(jnp.abs(amount))
        # The steepest slope of a logistic step is height / (4 width).
        least_width = (height / 4 / MAX_THRESHOLD_SLOPE).clip(MIN_THRESHOLD_WIDTH)
        width = jnp.maximum(self.temperature, least_width)
        gap = limit + 0.5 - x
        gentle = jax.nn.sigmoid(gap / width)
        sharp = jax.nn.sigmoid(gap / self.temperature)
        return (gentle + lax.stop_gradient(sharp - gentle)) * amount
