"""The average over a long run, in a form that reverse-mode differentiation can afford.

The gradient of a plain scan stores every period, and needs the number of periods when it is
compiled. Here the run is a scan over blocks of `BLOCK` periods. Each block is a checkpoint, so the
gradient stores only the states between blocks, and recomputes one block at a time.

The scan has room for a number of blocks that is a power of two, and skips those past the end. Runs
of similar lengths therefore share compiled code, and the warm-up may even be a traced number, as
it is when it depends on a patience that is being differentiated.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, is_traced, stop_gradient
from jaxinv.core.pytree import Pytree, static
from jaxinv.relax.paths import Paths, scan_periods
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import Faults

Carry = TypeVar("Carry")
Inputs = TypeVar("Inputs")
_Output = tuple[Array, Faults]  # a vector of figures, and any errors that the checks found

# These three are judgements, which trade the gradient's memory against time.
BLOCK = 128  # periods between checkpoints
MIN_BLOCKS = 16  # so that all runs of up to about 1,900 periods share their compiled code
TRACED_WARMUP = 8_192  # derivatives pass through at least this many periods of a traced warm-up


class Window(Pytree):
    """The periods over which a run is averaged.

    Attributes:
        warmup: The number of periods that are left out first.
        periods: The number of periods that count.
        seeds: The number of sample paths.
        blocks: The most blocks that derivatives pass through.
        may_exceed_blocks: Whether the warm-up is traced, so that the run may need more blocks.
    """

    warmup: Number
    periods: Number
    seeds: int = static()
    blocks: int = static()
    may_exceed_blocks: bool = static()

    @classmethod
    def of(cls, warmup: Number, periods: int, seeds: int) -> "Window":
        """Returns the window, with room for enough blocks."""
        length = periods + (TRACED_WARMUP if is_traced(warmup) else int(warmup))
        next_power_of_two = 1 << (length // BLOCK + 1).bit_length()
        return cls(warmup, periods, seeds, max(next_power_of_two, MIN_BLOCKS), is_traced(warmup))

    def average(
        self,
        paths: Paths,
        period: Callable[[Inputs, Carry, Array, Noise], tuple[Carry, _Output]],
        inputs: Inputs,
        carry: Carry,
    ) -> tuple[Array, Faults]:
        """Averages a vector of figures over the window's periods and paths.

        Args:
            paths: The source of the noise.
            period: Runs one period on one path. It takes `inputs`, the carry, the number of the
                period and its noise. It returns the next carry, with the figures and any faults.
            inputs: Everything that the average may be differentiated in.
            carry: The first carry. Each of its arrays has shape `(..., seeds)`.

        Returns:
            The averages, of shape `(figures,)`, and the faults of all periods, warm-up included.
        """
        start, end = jnp.int32(self.warmup), jnp.int32(self.warmup + self.periods)

        @jax.jit  # so that its three uses share one trace
        def block(inputs: Inputs, carry: Carry, index: Array) -> tuple[Carry, _Output]:
            """Runs block number `index`, and returns the next carry, its totals and its faults.

            A total is a figure averaged over the paths, and summed over the periods that count.
            """

            def bound(carry: Carry, number: Array, noise: Noise) -> tuple[Carry, _Output]:
                return period(inputs, carry, number, noise)

            first = index * BLOCK
            carry, outputs = scan_periods(paths, bound, carry, first, BLOCK, self.seeds)
            figures, faults = outputs
            numbers = first + jnp.arange(BLOCK, dtype=np.int32)
            is_counted = (numbers >= start) & (numbers < end)
            total = jnp.where(is_counted[:, None], figures.mean(-1), 0).sum(0)
            words = jnp.where(numbers < end, _bitwise_or(faults.word.reshape(BLOCK, -1), 1), 0)
            return carry, (total, faults.replace(word=_bitwise_or(words, 0)))

        needed = -(-end // BLOCK)  # rounded up
        excess = jnp.int32(0)
        if self.may_exceed_blocks:
            # A loop of unknown length has no gradient, so the earliest blocks run without one.
            excess, constants = jnp.maximum(needed - self.blocks, 0), stop_gradient(inputs)
            carry = lax.fori_loop(
                0,
                excess,
                lambda index, carry: block(constants, carry, index)[0],
                stop_gradient(carry),
            )
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, inputs, carry, excess)[1])
        remaining = _max_over_vmap(needed - excess)

        @jax.checkpoint
        def block_if_needed(carry: Carry, i: Array) -> tuple[Carry, _Output]:
            return lax.cond(
                i < remaining, lambda: block(inputs, carry, excess + i), lambda: (carry, zeros)
            )

        indices = jnp.arange(self.blocks, dtype=np.int32)
        _, (totals, faults) = lax.scan(block_if_needed, carry, indices)
        average = totals.sum(0) / jnp.asarray(self.periods, float)
        return average, faults.replace(word=_bitwise_or(faults.word, 0))


def _bitwise_or(words: Array, axis: int) -> Array:
    return jnp.bitwise_or.reduce(words, axis=axis)


@jax.custom_batching.custom_vmap
def _max_over_vmap(count: Array) -> Array:
    """Returns `count`; or under `vmap`, its maximum over the batch.

    A `lax.cond` on a batched condition runs both branches. On one shared number, it skips work.
    """
    return count


_max_over_vmap.def_vmap(lambda size, is_batched, count: (_max_over_vmap(count.max(0)), False))
