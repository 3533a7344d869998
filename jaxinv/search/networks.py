"""Neural policies for any model. The states that they meet scale what they see."""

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
    counts_of_periods,
    flattened,
    layout_of,
    unflattened,
)
from jaxinv.simulate.outline import Outline, Tree, copied
from jaxinv.simulate.tracing import Trace

Layers: TypeAlias = tuple[tuple[Values, Values], ...]  # weights and biases
Activation: TypeAlias = Callable[[Array], Array]
TANH_GAIN = 0.5  # of first weights: layers of tanh then start out nearly linear
HARMONICS = 6  # of a count of periods, at most; they tell apart all 12 periods of a monthly season


def hidden_layers(key: Array, sizes: Sequence[int], gain: float = TANH_GAIN) -> Layers:
    """Random ones, from each size to the next. Each multiplies the scale by about `gain`."""
    shapes = list(itertools.pairwise(sizes))
    return tuple(
        (jax.random.normal(part, x, np.float32) * gain / x[0] ** 0.5, jnp.zeros(x[1], np.float32))
        for part, x in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    )


def affine(layer: tuple[Values, Values], x: Array) -> Array:
    return jnp.dot(x, layer[0], precision="highest") + layer[1]


def forward(layers: Layers, inputs: Array, activation: Activation = jax.nn.relu) -> Array:
    """The outputs. The last layer sees the inputs too, so that a linear rule is easy to learn."""
    x = inputs
    for layer in layers[:-1]:
        x = activation(affine(layer, x))
    weights, biases = layers[-1]
    return affine((weights[: len(x)], affine((weights[len(x) :], biases), inputs)), x)


def untrained(
    key: Array, inputs: int, hidden: Sequence[int], outputs: int, gain: float = 1.0
) -> Layers:
    """Of a network whose outputs are all 0."""
    last = jnp.zeros((hidden[-1] + inputs, outputs), np.float32), jnp.zeros(outputs, np.float32)
    return *hidden_layers(key, (inputs, *hidden), gain), last


class Inputs(Pytree):
    """The numbers that a policy sees, from `low` and `high` to -2 and 2.

    Attributes:
        low, high: of all the numbers, end to end.
        counters: the place of each count of periods, and how many sines and cosines stand for it.
        layout: of what it was made to see.
    """

    low: Values
    high: Values
    counters: tuple[tuple[int, int], ...] = static()
    layout: tuple[str, ...] = static()

    @property
    def size(self) -> int:
        return len(self.low) + sum(2 * harmonics - 1 for _, harmonics in self.counters)

    def __call__(self, seen: Tree) -> Array:
        check_layout("network", self.layout, seen)
        numbers = jnp.asarray(flattened(seen, np.float32))
        width = self.high - self.low
        scaled = (4 * (numbers - self.low) - 2 * width) / jnp.where(width > 0, width, 1)
        parts, start = [], 0
        for place, harmonics in self.counters:
            phase = (numbers[place] - self.low[place]) % (width[place] + 1) / (width[place] + 1)
            angles = 2 * np.pi * phase * np.arange(1, harmonics + 1, dtype=np.float32)
            parts += [scaled[start:place], jnp.sin(angles), jnp.cos(angles)]
            start = place + 1
        return jnp.concatenate([*parts, scaled[start:]])

    def narrowed_to(self, samples: np.ndarray, least_deviation: float) -> "Inputs":
        """To two standard deviations on each side of the mean of `samples`, `[sample, number]`."""
        width = self.high - self.low
        least = np.where(width > 0, np.minimum(least_deviation, width / 4), least_deviation)
        mean, reach = samples.mean(0), 2 * np.maximum(samples.std(0), least)
        is_counter = np.isin(range(len(mean)), [place for place, _ in self.counters])
        ends = np.where(is_counter, [self.low, self.high], [mean - reach, mean + reach])
        low, high = ends.astype(np.float32)
        return self.replace(low=low, high=high)


class _Network(Policy):
    is_grid: ClassVar[bool] = False
    layers: Layers
    inputs: Inputs

    def __post_init__(self) -> None:
        widths = [self.inputs.size, *(len(biases) for _, biases in self.layers)]
        shapes = [*itertools.pairwise(widths[:-1]), (widths[-2] + widths[0], widths[-1])]
        if [np.shape(weights) for weights, _ in self.layers] != shapes:
            raise ValueError("the network's layers do not fit together")


class NeuralAction(_Network):
    """Each output is one number of the action, which is held within its limits.

    Its layers are rectified, since good policies are mostly piecewise linear.
    """

    lowest: Tree
    highest: Tree

    def relaxed_order(self, state: Tree, kinks: Kinks) -> Tree:
        low, high = (flattened(x, np.float32) for x in (self.lowest, self.highest))
        # Limits are mostly generous, so an output of 0 is a quarter of the way up.
        wanted = (high - low) * (1 + forward(self.layers, self.inputs(state))) / 4
        numbers = low + kinks.positive(kinks.minimum(high - low, wanted))
        return unflattened(numbers, jax.tree.map(jnp.asarray, self.lowest), keeps_type=True)

    def order(self, state: Tree) -> Tree:
        def typed(x: Array, like: Values) -> Array:
            return x if jnp.result_type(like).kind == "f" else jnp.int32(jnp.round(x))

        return jax.tree.map(typed, self.relaxed_order(state, Kinks()), self.lowest)


class NeuralChoice(_Network):
    """Each output scores one of the `actions`, which lie along the first axis of each array."""

    actions: Tree

    def outputs(self, seen: Tree) -> Array:
        return forward(self.layers, self.inputs(seen), jnp.tanh)

    def order(self, state: Tree) -> Tree:
        best = self.outputs(state).argmax()
        return jax.tree.map(lambda x: jnp.asarray(x)[best], self.actions)


def inputs_of(model: Model, outline: Outline, limits: Limits) -> Inputs:
    """For what the model's `observe` shows of states within these `limits`."""
    ends = np.array([flattened(model.observe(copied(x)), np.float32) for x in limits])
    is_counter = jax.tree.leaves(counts_of_periods(outline))
    trace = Trace(lambda state: model.observe(state), outline.state)
    flags = [
        np.full(leaf.shape, bool(reads) and all(is_counter[i] for i in reads))
        for leaf, reads in zip(jax.tree.leaves(trace.outputs), trace.dependencies, strict=True)
    ]
    low, high, places = ends.min(0), ends.max(0), np.flatnonzero(flattened(flags)).tolist()
    counters = [(x, min(int(high[x] - low[x] + 1) // 2, HARMONICS)) for x in places]
    return Inputs(low, high, tuple(counters), layout_of(trace.outputs))
