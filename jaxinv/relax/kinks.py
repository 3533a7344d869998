"""A policy's corners and steps, rounded."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.core.policy import Kinks

NARROWEST_STEP = 0.4  # units. The slope of a narrower one falls between the whole numbers
STEEPEST_STEP = 2  # a steeper one blows up any change in the state, period after period


def softly_rounded(x: Array, width: Number) -> Array:
    """A staircase whose steps are about `width` wide (Agustsson and Theis, 2020), with slope 1."""
    still = lax.stop_gradient(x)
    middle = jnp.floor(still) + 0.5
    return x - still + middle + jnp.tanh((still - middle) / width / 2) / jnp.tanh(0.25 / width) / 2


class Smooth(Kinks):
    """Corners rounded over about `temperature` units: a softplus, and a logistic step."""

    def __init__(self, temperature: Number) -> None:
        self.temperature = jnp.maximum(temperature, 1e-6)
        self.has_threshold = False  # whether a rule has asked for a step

    def positive(self, x: Number) -> Array:
        return self.temperature * jax.nn.softplus(x / self.temperature)

    def minimum(self, x: Number, y: Number) -> Array:
        return jnp.subtract(x, self.positive(x - y))

    def if_at_most(self, x: Number, limit: Number, amount: Number) -> Array:
        """A step midway between two whole numbers, with the slope of one that is wide enough."""
        self.has_threshold = True
        height = lax.stop_gradient(jnp.abs(amount))
        width = jnp.maximum(self.temperature, (height / 4 / STEEPEST_STEP).clip(NARROWEST_STEP))
        gap = limit + 0.5 - x
        gentle, sharp = jax.nn.sigmoid(gap / width), jax.nn.sigmoid(gap / self.temperature)
        return (gentle + lax.stop_gradient(sharp - gentle)) * amount
