"""Random words as a pure function of a key and a counter.

The generator is Threefry-2x32, from Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers:
as easy as 1, 2, 3". It has no state to advance: with the path and the period as its counter, any
part of any sample path can be drawn in any order, on any device.

`jax.random` uses the same hash. This copy exists so that it can run fewer rounds, use both of its
output words, and run in NumPy on concrete keys, where it has nothing to compile.
"""

from typing import cast

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, Values, array_module

# These two are constants of the published algorithm.
ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24
PARITY = np.uint32(0x1BD11BDA)
FULL_ROUNDS = 20  # as in `jax.random`; used to derive keys
FEWEST_ROUNDS = 13  # the fewest with which the authors know of no statistical flaw; used for noise


@np.errstate(over="ignore")
def threefry(key: Array, x: Number, y: Number, rounds: int = FULL_ROUNDS) -> tuple[Array, Array]:
    """Return two random words for each counter `(x, y)`.

    `key[0]` and `key[1]` are words, or arrays of words that broadcast with the counters. Each round
    adds, rotates and XORs the two words, and every fourth round mixes the key in again.
    """
    xp = array_module(key, x, y)
    *key_schedule, left, right = xp.broadcast_arrays(key[0], key[1], xp.uint32(x), xp.uint32(y))
    key_schedule.append(key_schedule[0] ^ key_schedule[1] ^ PARITY)
    left, right = left + key_schedule[0], right + key_schedule[1]
    for number in range(1, rounds + 1):
        rotation = ROTATIONS[(number - 1) % len(ROTATIONS)]
        left = left + right
        right = left ^ ((right << np.uint32(rotation)) | (right >> np.uint32(32 - rotation)))
        if number % 4 == 0:
            injection = number // 4
            left = left + key_schedule[injection % 3]
            right = right + (key_schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def words_of(key: Values) -> Array:
    """Return a JAX key of any kind as two words. A key of four words is hashed down to two."""
    is_typed = jax.dtypes.issubdtype(getattr(key, "dtype", np.void), jax.dtypes.prng_key)
    data = jax.random.key_data(cast(Array, key)) if is_typed else key
    if getattr(data, "dtype", None) != np.uint32 or data.shape not in ((2,), (4,)):
        raise ValueError(f"the first argument must be one key, as from jax.random.key(0): {key!r}")
    xp = array_module(data)
    words = xp.asarray(data)
    return words if len(words) == 2 else xp.stack(threefry(words, words[2], words[3]))


def subkeys(key: Values, count: int, purpose: int = 0) -> Array:
    """Derive `count` independent keys, `(count, 2)`. Each `purpose` gives different ones."""
    if count == 0:
        return cast(Array, np.zeros((0, 2), np.uint32))
    # The top bit keeps these counters apart from those of `jax.random.split` and `fold_in`, whose
    # first word is 0, in case the user calls those on the same key.
    left, right = threefry(words_of(key), np.uint32(2**31 + purpose), np.arange(count))
    return array_module(left).stack([left, right], -1)


def as_key(words: Values) -> Array:
    """Wrap two words as a key for `jax.random`, whichever kind of key is the default."""
    return jax.random.wrap_key_data(cast(Array, words), impl="threefry2x32")
