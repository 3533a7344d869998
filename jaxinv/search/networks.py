"""Neural policies for any model. Its limits scale what they see and what they do."""

import itertools
from collections.abc import Sequence
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values
from jaxinv.core.model import Model
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate.limits import Limits, counts_of_periods, flattened, unflattened
from jaxinv.simulate.outline import Outline, Tree, copied
from jaxinv.simulate.tracing import Trace

Layers: TypeAlias = tuple[tuple[Values, Values], ...]  # weights and biases
HARMONICS = 6  # of a count of periods; they tell apart all 12 periods of a monthly season


def hidden_layers(key: Array, sizes: Sequence[int]) -> Layers:
    """Random ones, from each size to the next."""
    shapes = list(itertools.pairwise(sizes))
    return tuple(
        (jax.random.normal(part, x, np.float32) / x[0] ** 0.5 / 2, jnp.zeros(x[1], np.float32))
        for part, x in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    )


def affine(layer: tuple[Values, Values], x: Array) -> Array:
    return jnp.dot(x, layer[0], precision="highest") + layer[1]


class Inputs(Pytree):
    """The numbers that a policy sees, from their limits to about -2 and 2.

    Attributes:
        low, high: of all the numbers, end to end.
        counters: the places of the counts of periods, which go in as sines and cosines.
    """

    low: Values
    high: Values
    counters: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return len(self.low) + len(self.counters) * (2 * HARMONICS - 1)

    def __call__(self, seen: Tree) -> Array:
        numbers = jnp.asarray(flattened(seen, np.float32))
        if numbers.shape != self.low.shape:
            raise ValueError(
                f"this network was made to see {len(self.low)} numbers, not {len(numbers)}"
            )
        width, counters = self.high - self.low, np.array(self.counters, int)
        scaled = (4 * (numbers - self.low) - 2 * width) / jnp.where(width > 0, width, 1)
        if not self.counters:
            return scaled
        phases = ((numbers - self.low) % (width + 1) / (width + 1))[counters]
        angles = jnp.outer(
            phases, 2 * np.pi * jnp.arange(1, HARMONICS + 1, dtype=np.float32)
        ).ravel()
        return jnp.concatenate([jnp.delete(scaled, counters), jnp.sin(angles), jnp.cos(angles)])


class _Network(Policy):
    """Layers of tanh. The last layer sees the inputs too, so a linear rule is easy to learn."""

    is_grid: ClassVar[bool] = False
    layers: Layers
    inputs: Inputs

    def __post_init__(self) -> None:
        widths = [self.inputs.size, *(len(biases) for _, biases in self.layers)]
        shapes = [*itertools.pairwise(widths[:-1]), (widths[-2] + widths[0], widths[-1])]
        if [np.shape(weights) for weights, _ in self.layers] != shapes:
            raise ValueError("the network's layers do not fit together")

    def outputs(self, seen: Tree) -> Array:
        x = inputs = self.inputs(seen)
        for layer in self.layers[:-1]:
            x = jnp.tanh(affine(layer, x))
        return affine(self.layers[-1], jnp.concatenate([x, inputs]))


def untrained(key: Array, inputs: Inputs, hidden: Sequence[int], outputs: int) -> Layers:
    """Of a network whose outputs are all 0."""
    last = (
        jnp.zeros((hidden[-1] + inputs.size, outputs), np.float32),
        jnp.zeros(outputs, np.float32),
    )
    return *hidden_layers(key, (inputs.size, *hidden)), last


class NeuralAction(_Network):
    """Each output is one number of the action, which is held within its limits."""

    lowest: Tree
    highest: Tree

    def relaxed_order(self, state: Tree, kinks: Kinks) -> Tree:
        low, high = (flattened(x, np.float32) for x in (self.lowest, self.highest))
        # Limits are mostly generous, so an output of 0 is a quarter of the way up.
        wanted = (high - low) * (1 + self.outputs(state)) / 4
        numbers = low + kinks.positive(kinks.minimum(high - low, wanted))
        return unflattened(numbers, jax.tree.map(jnp.asarray, self.lowest), keeps_type=True)

    def order(self, state: Tree) -> Tree:
        def typed(x: Array, like: Values) -> Array:
            return x if jnp.result_type(like).kind == "f" else jnp.int32(jnp.round(x))

        return jax.tree.map(typed, self.relaxed_order(state, Kinks()), self.lowest)


class NeuralChoice(_Network):
    """Each output scores one of the `actions`, which lie along the first axis of each array."""

    actions: Tree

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
    return Inputs(ends.min(0), ends.max(0), tuple(np.flatnonzero(flattened(flags)).tolist()))
