"""Neural policies that suit any model with limits on its state and action.

Each is a small multilayer perceptron, whose last layer also sees the inputs directly, so that a
linear rule is easy to learn. `Inputs` turns what the policy observes into a vector of order 1. The
outputs are then read in one of two ways:

- `NeuralAction` outputs the action itself, and is trained by the pathwise derivative.
- `NeuralChoice` outputs a score for each of a list of actions, and is trained by `rollouts`.

`System` and `Network` have neural policies of their own, which are built from the same layers.
Saved policies hold the names of these classes and of their fields.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values
from jaxinv.core.model import Model
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate.limits import (
    Limits,
    check_layout,
    flattened,
    layout_of,
    period_counters,
    unflattened,
)
from jaxinv.simulate.signature import ModelSignature, Tree, copied
from jaxinv.simulate.tracing import Trace

Layer: TypeAlias = tuple[Values, Values]  # weights `(inputs, outputs)`, and biases `(outputs,)`
Layers: TypeAlias = tuple[Layer, ...]
Activation: TypeAlias = Callable[[Array], Array]

TANH_GAIN = 0.5  # of initial weights; a judgement, so that layers of tanh start out nearly linear
MAX_HARMONICS = 6  # six sines and cosines can represent any function of the month of the year


def hidden_layers(key: Array, sizes: Sequence[int], gain: float = TANH_GAIN) -> Layers:
    """Returns random layers from each of the `sizes` to the next.

    The weights are normal, with a standard deviation of `gain / sqrt(inputs)`. The biases are 0.
    """
    shapes = list(itertools.pairwise(sizes))
    layers = []
    for layer_key, (inputs, outputs) in zip(
        jax.random.split(key, len(shapes)), shapes, strict=True
    ):
        weights = jax.random.normal(layer_key, (inputs, outputs), np.float32) * gain / inputs**0.5
        layers.append((weights, jnp.zeros(outputs, np.float32)))
    return tuple(layers)


def initial_layers(
    key: Array, inputs: int, hidden: Sequence[int], outputs: int, gain: float = 1.0
) -> Layers:
    """Returns initial layers for `forward`. The last is zero, so that all outputs start at 0."""
    last = jnp.zeros((hidden[-1] + inputs, outputs), np.float32), jnp.zeros(outputs, np.float32)
    return *hidden_layers(key, (inputs, *hidden), gain), last


def affine(layer: Layer, x: Array) -> Array:
    """Applies one layer, at full precision on any hardware."""
    weights, biases = layer
    return jnp.dot(x, weights, precision="highest") + biases


def forward(layers: Layers, inputs: Array, activation: Activation = jax.nn.relu) -> Array:
    """Returns a network's outputs for one vector of inputs.

    The last layer has a row of weights for each unit of the last hidden layer, and then one for
    each input: a skip connection.
    """
    hidden = inputs
    for layer in layers[:-1]:
        hidden = activation(affine(layer, hidden))
    weights, biases = layers[-1]
    hidden_weights, skip_weights = weights[: len(hidden)], weights[len(hidden) :]
    linear_part = affine((skip_weights, biases), inputs)
    return affine((hidden_weights, linear_part), hidden)


class Inputs(Pytree):
    """Encodes what a policy observes as the input vector of a network.

    The observation's numbers are laid end to end, and each is mapped linearly so that `low` becomes
    -2 and `high` becomes 2. A count of periods is cyclic, so it becomes sines and cosines instead.

    Attributes:
        low, high: The range of each number, of shape `(numbers,)`.
        counters: For each count of periods, its index and the number of harmonics that encode it.
        layout: The names and shapes of the observation's arrays. Any other layout is refused.
    """

    low: Values
    high: Values
    counters: tuple[tuple[int, int], ...] = static()
    layout: tuple[str, ...] = static()

    @classmethod
    def of(cls, model: Model, signature: ModelSignature, limits: Limits) -> "Inputs":
        """Returns the encoding of what `model.observe` shows of states within these `limits`.

        An observed number is a count of periods if it depends on such counts in the state alone.
        """
        extremes = np.array([flattened(model.observe(copied(end)), np.float32) for end in limits])
        low, high = extremes.min(0), extremes.max(0)

        leaf_is_counter = jax.tree.leaves(period_counters(signature))
        trace = Trace(lambda state: model.observe(state), signature.state)
        is_counter = []
        for leaf, reads in zip(jax.tree.leaves(trace.outputs), trace.dependencies, strict=True):
            reads_only_counters = bool(reads) and all(leaf_is_counter[i] for i in reads)
            is_counter.append(np.full(leaf.shape, reads_only_counters))

        counters = []
        for index in np.flatnonzero(flattened(is_counter)).tolist():
            season = int(high[index] - low[index] + 1)
            counters.append((index, min(season // 2, MAX_HARMONICS)))
        return cls(low, high, tuple(counters), layout_of(trace.outputs))

    @property
    def size(self) -> int:
        """The length of the input vector."""
        return len(self.low) + sum(2 * harmonics - 1 for _, harmonics in self.counters)

    def __call__(self, observation: Tree) -> Array:
        """Returns the input vector for one observation, of shape `(size,)`."""
        check_layout("network", self.layout, observation)
        numbers = jnp.asarray(flattened(observation, np.float32))
        width = self.high - self.low
        scaled = (4 * (numbers - self.low) - 2 * width) / jnp.where(width > 0, width, 1)
        parts, start = [], 0
        for index, harmonics in self.counters:
            season = width[index] + 1
            phase = (numbers[index] - self.low[index]) % season / season
            angles = 2 * np.pi * phase * np.arange(1, harmonics + 1, dtype=np.float32)
            parts += [scaled[start:index], jnp.sin(angles), jnp.cos(angles)]
            start = index + 1
        return jnp.concatenate([*parts, scaled[start:]])

    def standardised_on(self, samples: np.ndarray, min_deviation: float) -> "Inputs":
        """Returns the encoding that gives `samples` a mean of 0 and a standard deviation of 1.

        The samples have shape `(samples, numbers)`. A standard deviation is taken to be at least
        `min_deviation`, or a quarter of the present range if that is less.
        """
        width = self.high - self.low
        floor = np.where(width > 0, np.minimum(min_deviation, width / 4), min_deviation)
        mean, radius = samples.mean(0), 2 * np.maximum(samples.std(0), floor)
        is_counter = np.isin(range(len(mean)), [index for index, _ in self.counters])
        ends = np.where(is_counter, [self.low, self.high], [mean - radius, mean + radius])
        low, high = ends.astype(np.float32)
        return self.replace(low=low, high=high)


class _Network(Policy):
    """A policy that holds the layers of a network, and the encoding of its inputs."""

    is_grid: ClassVar[bool] = False
    layers: Layers
    inputs: Inputs

    def __post_init__(self) -> None:
        widths = [self.inputs.size, *(len(biases) for _, biases in self.layers)]
        shapes = [*itertools.pairwise(widths[:-1]), (widths[-2] + widths[0], widths[-1])]
        if [np.shape(weights) for weights, _ in self.layers] != shapes:
            raise ValueError("the network's layers do not fit together")


class NeuralAction(_Network):
    """A network whose outputs are the numbers of the action, clipped to the action's limits.

    Its activation is ReLU, since good inventory policies are mostly piecewise linear.

    Attributes:
        lowest, highest: The model's `action_limits`, which also fix the action's types.
    """

    lowest: Tree
    highest: Tree

    def relaxed_order(self, state: Tree, kinks: Kinks) -> Tree:
        low, high = flattened(self.lowest, np.float32), flattened(self.highest, np.float32)
        # Limits are usually generous, so an output of 0 stands for a quarter of the way up.
        above_low = (high - low) * (1 + forward(self.layers, self.inputs(state))) / 4
        numbers = low + kinks.positive(kinks.minimum(high - low, above_low))
        return unflattened(numbers, jax.tree.map(jnp.asarray, self.lowest), keeps_type=True)

    def order(self, state: Tree) -> Tree:
        def rounded_if_integer(order: Array, lowest: Values) -> Array:
            return order if jnp.result_type(lowest).kind == "f" else jnp.int32(jnp.round(order))

        return jax.tree.map(rounded_if_integer, self.relaxed_order(state, Kinks()), self.lowest)


class NeuralChoice(_Network):
    """A network that scores each of a list of actions, and takes the one with the highest score.

    Attributes:
        actions: The list, along the first axis of each array.
    """

    actions: Tree

    def scores(self, observation: Tree) -> Array:
        """Returns the score of each action, of shape `(actions,)`."""
        return forward(self.layers, self.inputs(observation), jnp.tanh)

    def order(self, state: Tree) -> Tree:
        best = self.scores(state).argmax()
        return jax.tree.map(lambda actions: jnp.asarray(actions)[best], self.actions)
