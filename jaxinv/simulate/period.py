"""One period of one system: the agent acts, the model steps on given noise, and both are checked.

This is the first reading of a model's `step`, in which chance plays back sampled noise.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxinv.core.agent import Agent, Memory
from jaxinv.core.chance import Chance
from jaxinv.core.checks import INVALID, MAX_UNITS, Values, as_type_of, is_within
from jaxinv.core.demand import Demand
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Model
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate import tables
from jaxinv.simulate.hashing import as_key
from jaxinv.simulate.noise import DIGITS, LEAST_DEPTH, Blocks, Noise
from jaxinv.simulate.outline import (
    MAX_STATE,
    Outline,
    Tree,
    check_alike,
    copied,
    count_type,
    named_leaves,
)
from jaxinv.simulate.sites import Site, is_distribution

OVERFLOW = (
    "a quantity grew too large, or is NaN: whole actions, counts and numbers thinned must stay "
    f"within {MAX_UNITS:,} of 0, and real ones finite"
)
ORDER = "the policy's order"
NEGATIVE_ORDER = "{} was negative: orders must be from 0"
NEGATIVE_THINNING = "the number given to chance.thin was negative"
IMPROBABLE_THINNING = "the probability given to chance.thin must be from 0 to 1"


def kept(n: Array, blocks: Blocks) -> Array:
    """How many of `n` units are kept: those of the block of each bit that is set in `n`."""
    # A bit times its block, at a common scale, takes fewer instructions than a choice would.
    top = LEAST_DEPTH - 1
    count = (
        sum((n & (1 << level)) * (x << (top - level)) for level, x in blocks.first.items()) >> top
    )
    for level in range(LEAST_DEPTH, blocks.depth):
        count += jnp.where(n & (1 << level) != 0, blocks.later[level - LEAST_DEPTH], 0)
    return jnp.asarray(count)


def kept_by_digits(n: Array, p: Array, fair: Blocks) -> Array:
    """Thinning with a probability that was not known when the noise was drawn.

    Each unit compares a uniform number with `p`, one binary digit at a time. At each digit a fair
    thinning finds those whose own digit is 0. They are kept if that of `p` is 1, and the others go
    on to the next digit; if it is 0, they go on and the others are dropped.
    """
    digits = jnp.uint32(jnp.round(p * 2.0**DIGITS))

    def compare(
        now: tuple[Array, Array], given: tuple[Array, Blocks]
    ) -> tuple[tuple[Array, Array], None]:
        (below, tied), (place, noise) = now, given
        zeros, is_one = kept(tied, noise), digits >> place & 1 == 1
        return (below + jnp.where(is_one, zeros, 0), jnp.where(is_one, tied - zeros, zeros)), None

    places = jnp.arange(DIGITS, dtype=np.uint32)[::-1]
    by_digit = fair._replace(later=fair.later.swapaxes(0, 1))
    (below, _), _ = lax.scan(compare, (jnp.zeros_like(n), n), (places, by_digit))
    return jnp.where(p >= 1, n, below)


class Faults(Pytree):
    """What went wrong: bit `i` of the word stands for `messages[i]`. The first is `OVERFLOW`."""

    word: Array
    messages: tuple[str, ...] = static()

    def raise_any(self, where: Values | bool = True) -> None:
        """Raise `ValueError` with the message of each fault that occurred `where`."""
        word = int(np.bitwise_or.reduce(np.where(where, self.word, 0), axis=None, initial=0))
        if found := [x for i, x in enumerate(self.messages) if word >> i & 1]:
            raise ValueError("; ".join(found))

    def raise_unless_of_some_policies(self) -> None:
        """A search passes over policies that overflow, and over some that order wrongly."""
        of_orders = sum(1 << i for i, x in enumerate(self.messages) if x.startswith(ORDER))
        overflows, orders_wrongly = self.word & 1 != 0, self.word & of_orders != 0
        self.raise_any(~overflows & (~orders_wrongly | orders_wrongly.all()))


class Checks:
    """Compiled code cannot raise an error, so a period notes its faults as it goes."""

    def __init__(self) -> None:
        self._found: dict[str, list[Array]] = {OVERFLOW: []}
        self._bounded: dict[int, Array] = {}
        self._excess = jnp.int32(0)  # not 0 once a whole number has passed its limit

    def note(self, is_wrong: Array, message: str) -> None:
        if message not in self._found and len(self._found) > 30:  # they share the last bit
            message = list(self._found)[-1]
        self._found.setdefault(message, []).append(is_wrong.any())

    def bounded(self, x: Array, limit: int = MAX_UNITS + 1) -> Array:
        """Note an overflow unless `x` is finite, and if whole, within `limit`: a power of two."""
        if id(x) not in self._bounded:  # a count is often a part of the state too
            self._bounded[id(x)] = x
            if x.dtype == np.int32:
                self._excess |= jnp.bitwise_or.reduce((x + limit) >> limit.bit_length(), axis=None)
            elif x.dtype == np.float32:
                self.note(~jnp.isfinite(x), OVERFLOW)
        return x

    def typed(self, x: Array, like: jax.ShapeDtypeStruct | Array, name: str) -> Array:
        """`x` in the type that is due, which must be able to hold it."""
        x = jnp.asarray(x)
        if x.dtype == like.dtype and not x.weak_type:
            return x
        if jnp.issubdtype(x.dtype, jnp.floating) and like.dtype != np.float32:
            self.note(x != jnp.floor(x), f"{name} had a fraction, where whole numbers are due")
        elif like.dtype == np.bool_ and x.dtype != np.bool_:
            raise ValueError(f"{name} must be true or false, as the model has declared it")
        elif like.dtype == np.int32 and x.dtype in (np.uint32, np.int64, np.uint64):
            least = 0 if x.dtype.kind == "u" else INVALID
            x = x.clip(x.dtype.type(least), x.dtype.type(2**31 - 1))  # it must not wrap into range
        return as_type_of(x, like)

    def faults(self) -> Faults:
        self.note(self._excess != 0, OVERFLOW)
        bits = [
            jnp.where(functools.reduce(operator.or_, found, np.False_), np.int32(1 << i), 0)
            for i, found in enumerate(self._found.values())
        ]
        return Faults(functools.reduce(operator.or_, bits), tuple(self._found))


class Sampled(Chance):
    """Answers each call from the noise that was drawn for it."""

    def __init__(self, sites: Sequence[Site], noise: Noise, checks: Checks) -> None:
        self._calls, self._checks = iter(zip(sites, noise, strict=True)), checks
        self.total_drawn = jnp.float32(0)  # from fixed distributions: a control variate
        self.too_long = jnp.int32(0)  # not 0 if a thinning needed more blocks than were drawn

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        site, noise = next(self._calls)
        assert not isinstance(noise, Blocks)
        if site.is_fixed:
            self.total_drawn += jnp.float32(noise).sum()
            return jnp.int32(noise)
        if distribution.length > 1:
            raise ValueError(
                "a season that depends on the state cannot be drawn: draw from its pmf"
            )
        pmf = jnp.float32(distribution.pmf)
        message = "the probabilities given to chance.draw must be from 0 to 1, and add up to 1"
        self._checks.note(~is_distribution(pmf), message)
        rows = jnp.broadcast_to(tables.row_numbers(pmf.shape[:-1]), site.shape)
        return tables.invert(tables.cumulative_weights(pmf), rows, noise)

    def _thin(self, n: Array, p: Values) -> Array:
        site, noise = next(self._calls)
        assert isinstance(noise, Blocks)
        name = "the number given to chance.thin"
        n = self._checks.bounded(self._checks.typed(n, jax.ShapeDtypeStruct((), np.int32), name))
        self._checks.note(n < 0, NEGATIVE_THINNING)
        self.too_long |= jnp.maximum(n, 0).max(initial=0) >> noise.depth
        if site.is_fixed:
            return kept(n, noise)
        p = jnp.broadcast_to(jnp.float32(p), n.shape)
        self._checks.note(~is_within((p, 0, 1)), IMPROBABLE_THINNING)
        return kept_by_digits(n, p, noise)

    def key(self) -> Array:
        return as_key(cast(Array, next(self._calls)[1]))


class Constants(NamedTuple):
    """What all policies, paths and periods of a simulation share."""

    model: Grid[Model]
    agents: Grid[Agent]  # without the parameters that vary over the grid
    lowest_action: Tree


class Carry(NamedTuple):
    """What a period hands to the next."""

    state: Tree
    memory: Memory


class Record(NamedTuple):
    """A period in a trajectory."""

    state: Tree  # that it opened in
    action: Tree
    counts: Counts
    faults: Array


class Outcome(NamedTuple):
    """What a period gives the loop: to add up, to OR together, and to store."""

    sums: tuple[Counts, Array]  # the counts, and the total drawn
    faults: Faults
    record: Record | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Period:
    """The function that the loop repeats."""

    outline: Outline
    counts_kept: frozenset[str] | None = None  # by default, all
    is_recorded: bool = False

    def __call__(
        self, constants: Constants, parameters: Sequence[Array], carry: Carry, noise: Noise
    ) -> tuple[Carry, Outcome, Array]:
        """The next carry and the outcome; and a word that is not 0 if they may be inexact."""
        model, agent = constants.model.first, constants.agents.member(parameters)
        checks = Checks()
        chance = Sampled(self.outline.step.sites, noise, checks)

        action = agent.act(carry.memory, agent.view(model, copied(carry.state)))
        action = checked_action(action, constants.lowest_action, agent.rounds, checks)
        state, counts = model.step(copied(carry.state), copied(action), chance)
        with_its_own = {**agent.counts(carry.state), **counts}
        counts = jax.tree.map(lambda x: checks.typed(x, count_type(x), "a count"), with_its_own)
        memory = agent.update(carry.memory, model, copied(carry.state), action, counts)

        if self.counts_kept is not None:
            counts = {name: x for name, x in counts.items() if name in self.counts_kept}
        counts = jax.tree.map(checks.bounded, counts)
        state = _checked_state(state, carry.state, self.outline.state, checks)
        faults = checks.faults()
        record = Record(carry.state, action, counts, faults.word) if self.is_recorded else None
        sums = {} if self.is_recorded else counts, chance.total_drawn
        after = Carry(state, jax.tree.map(as_type_of, memory, carry.memory))
        return after, Outcome(sums, faults, record), chance.too_long


def checked_action(action: Tree, lowest: Tree, rounds: bool, checks: Checks) -> Tree:
    """In the containers and the types of the model's `lowest` action; rounded if it `rounds`."""

    def checked(path: jax.tree_util.KeyPath, x: Array, low: Array) -> Array:
        name = ORDER + keystr(path)
        if rounds and low.dtype == np.int32 and jnp.issubdtype(jnp.result_type(x), jnp.floating):
            x = jnp.round(x)
        x = checks.bounded(checks.typed(x, low, name))
        if x.dtype != np.bool_:
            checks.note((x < 0) & (low >= 0), NEGATIVE_ORDER.format(name))
        return x

    return jax.tree.map_with_path(checked, laid_out(action, lowest), lowest)


def laid_out(action: Tree, lowest: Tree) -> Tree:
    """A policy's action in the containers of the model's, or `ValueError` if it does not fit."""
    if isinstance(lowest, Array) and isinstance(action, Array) and action.ndim > lowest.ndim == 0:
        raise ValueError(
            f"an order must be one number, not an array of shape {action.shape}; "
            "a model with other actions says so in action_limits"
        )
    if hasattr(lowest, "_fields") and type(action) in (tuple, list) and len(action) == len(lowest):
        action = type(lowest)(*action)
    if list(named_leaves(action)) == list(named_leaves(lowest)):  # a list may stand for a tuple
        action = jax.tree.unflatten(jax.tree.structure(lowest), jax.tree.leaves(action))
    check_alike("a policy must give an action like action_limits", "action", action, lowest)
    return action


def _checked_state(state: Tree, before: Tree, types: Tree, checks: Checks) -> Tree:
    unchanged = set(map(id, jax.tree.leaves(before)))

    def checked(path: jax.tree_util.KeyPath, x: Array, like: jax.ShapeDtypeStruct) -> Array:
        if id(x) in unchanged and x.dtype == like.dtype:  # it has only moved along a pipeline
            return x
        name = f"state{keystr(path)}"
        name += ", which init makes whole by starting it at an integer," * (like.dtype == np.int32)
        x = checks.typed(x, like, name)
        return x if x.dtype == np.float32 else checks.bounded(x, MAX_STATE)

    return jax.tree.map_with_path(checked, state, types)
