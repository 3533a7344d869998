"""Random bits as a pure function of a key and a counter, on NumPy or JAX arrays alike."""

from typing import cast

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, Values, array_module

ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24
PARITY = np.uint32(0x1BD11BDA)
FULL_ROUNDS = 20  # as in `jax.random`
FEWEST_ROUNDS = 13  # with which the hash's authors know of no statistical flaw


@np.errstate(over="ignore")
def threefry(key: Array, x: Number, y: Number, rounds: int = FULL_ROUNDS) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al., 2011): two random words for each counter `(x, y)`.

    `key[0]` and `key[1]` are words, or arrays of them that broadcast with the counters.
    """
    xp = array_module(key, x, y)
    *schedule, left, right = xp.broadcast_arrays(key[0], key[1], xp.uint32(x), xp.uint32(y))
    schedule.append(schedule[0] ^ schedule[1] ^ PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for done in range(1, rounds + 1):
        turn = ROTATIONS[(done - 1) % len(ROTATIONS)]
        left = left + right
        right = left ^ ((right << np.uint32(turn)) | (right >> np.uint32(32 - turn)))
        if done % 4 == 0:
            group = done // 4
            left = left + schedule[group % 3]
            right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def words_of(key: Values) -> Array:
    """A key of any kind as two words. Known keys stay in NumPy, so that nothing compiles."""
    is_typed = jax.dtypes.issubdtype(getattr(key, "dtype", np.void), jax.dtypes.prng_key)
    data = jax.random.key_data(cast(Array, key)) if is_typed else key
    if getattr(data, "dtype", None) != np.uint32 or data.shape not in ((2,), (4,)):
        raise ValueError(f"the first argument must be one key, as from jax.random.key(0): {key!r}")
    xp = array_module(data)
    words = xp.asarray(data)
    return words if len(words) == 2 else xp.stack(threefry(words, words[2], words[3]))


def subkeys(key: Values, count: int, purpose: int = 0) -> Array:
    """`(count, 2)` words: keys that are independent of each other, and of any other purpose's."""
    if count == 0:
        return cast(Array, np.zeros((0, 2), np.uint32))
    # `jax.random.split` and `fold_in` hash counters that start with 0.
    left, right = threefry(words_of(key), np.uint32(2**31 + purpose), np.arange(count))
    return array_module(left).stack([left, right], -1)


def as_key(words: Values) -> Array:
    """Two words as a key for `jax.random`, whatever kind of key is the default."""
    return jax.random.wrap_key_data(cast(Array, words), impl="threefry2x32")
