"""A long run in stretches, whose gradient takes little memory, and whose length may be traced."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, frozen, is_traced
from jaxinv.core.pytree import Pytree, static
from jaxinv.relax.paths import Paths, run
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import Faults

C = TypeVar("C")  # what a period hands to the next
G = TypeVar("G")  # what may be differentiated
STRETCH = 128  # periods between the checkpoints of a gradient
FOLLOWED = 8_192  # periods of a traced warm-up, the last, that derivatives pass through


class Window(Pytree):
    """The periods that count: `periods` of them after the `warmup`, on `seeds` paths."""

    warmup: Number
    periods: Number
    seeds: int = static()
    stretches: int = static()  # that derivatives pass through, at most
    may_be_longer: bool = static()

    @classmethod
    def of(cls, warmup: Number, periods: int, seeds: int) -> "Window":
        followed = periods + (FOLLOWED if is_traced(warmup) else int(warmup))
        stretches = 1 << max(followed // STRETCH + 1, 15).bit_length()  # few sizes, to compile few
        return cls(warmup, periods, seeds, stretches, is_traced(warmup))

    def average(
        self,
        paths: Paths,
        period: Callable[[G, C, Array, Noise], tuple[C, tuple[Array, Faults]]],
        given: G,
        carry: C,
    ) -> tuple[Array, Faults]:
        """Of the vector that `period(given, carry, number, noise)` yields, with its faults.

        The run is a scan over stretches, each a checkpoint for the gradient. Those past the end
        are skipped, and periods outside the window count for nothing.
        """
        warmup, end = jnp.int32(self.warmup), jnp.int32(self.warmup + self.periods)

        @jax.jit  # so that it is traced once
        def stretch(given: G, carry: C, number: Array) -> tuple[C, tuple[Array, Faults]]:
            first, shape = number * STRETCH, (STRETCH, self.seeds)
            carry, yielded = run(paths, lambda *x: period(given, *x), carry, first, shape)
            figures, faults = yielded
            numbers = first + jnp.arange(STRETCH, dtype=np.int32)
            counts = (numbers >= warmup) & (numbers < end)
            total = jnp.where(counts[:, None], figures.mean(-1), 0).sum(0)
            words = jnp.where(numbers < end, _any(faults.word.reshape(STRETCH, -1), 1), 0)
            return carry, (total, faults.replace(word=_any(words, 0)))

        needed, skipped = -(-end // STRETCH), jnp.int32(0)
        if self.may_be_longer:  # a loop of unknown length has no gradient
            skipped, still = jnp.maximum(needed - self.stretches, 0), frozen(given)
            carry = lax.fori_loop(0, skipped, lambda i, x: stretch(still, x, i)[0], frozen(carry))
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(stretch, given, carry, skipped)[1])
        left = _longest(needed - skipped)

        @jax.checkpoint
        def if_needed(carry: C, i: Array) -> tuple[C, tuple[Array, Faults]]:
            return lax.cond(
                i < left, lambda: stretch(given, carry, skipped + i), lambda: (carry, nothing)
            )

        _, (sums, faults) = lax.scan(if_needed, carry, jnp.arange(self.stretches, dtype=np.int32))
        return sums.sum(0) / jnp.asarray(self.periods, float), faults.replace(
            word=_any(faults.word, 0)
        )


def _any(words: Array, axis: int) -> Array:
    return jnp.bitwise_or.reduce(words, axis=axis)


@jax.custom_batching.custom_vmap
def _longest(periods: Array) -> Array:
    """One number for a whole `vmap`, so that a `cond` on it still skips work."""
    return periods


_longest.def_vmap(lambda size, batched, periods: (_longest(periods.max(0)), False))
