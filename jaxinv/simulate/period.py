"""One period of one agent on one path: the function that the engine's loop repeats.

`Period` lets the agent act, runs the model's `step` on noise that has already been drawn, updates
the agent's memory, and checks the results. `SampledChance` is the `Chance` that `step` receives
here: it answers each call from that call site's noise. Nothing in this module knows that many
agents and paths run side by side, since `loop` adds those axes with `jax.vmap`.

Compiled code cannot raise an error. So `Checks` records each fault, such as a negative order or an
overflow, as one bit of an integer, and `Faults` turns the bits into an exception afterwards.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
from jaxinv.simulate.noise import DIGITS, LEAST_DEPTH, Noise, ThinningNoise
from jaxinv.simulate.signature import (
    MAX_STATE,
    ModelSignature,
    Tree,
    check_alike,
    copied,
    count_type,
    leaf_shapes,
)
from jaxinv.simulate.sites import Site, is_distribution

OVERFLOW = (
    "a quantity grew too large, or is NaN: whole actions, counts and numbers thinned must stay "
    f"within {MAX_UNITS:,} of 0, and real ones finite"
)
ORDER = "the policy's order"  # every message about an order starts with these words
NEGATIVE_ORDER = "{} was negative: orders must be from 0"
NEGATIVE_THINNING = "the number given to chance.thin was negative"
IMPROBABLE_THINNING = "the probability given to chance.thin must be from 0 to 1"
FAULT_BITS = 31  # those of an int32, less its sign


def thin(n: Array, noise: ThinningNoise) -> Array:
    """Return how many of `n` units a binomial thinning keeps.

    This is the sum of the draws `X_k ~ Binomial(2^k, p)` over the bits k that are set in `n`.
    """
    # Each term is the bit (0 or 2^k) times X_k, shifted to the common scale 2^top. That takes fewer
    # instructions than a `where` for each level.
    top = LEAST_DEPTH - 1
    terms = (
        (n & (1 << level)) * (draw << (top - level)) for level, draw in noise.lowest_levels.items()
    )
    kept = sum(terms) >> top
    for level in range(LEAST_DEPTH, noise.depth):
        kept += jnp.where(n & (1 << level) != 0, noise.higher_levels[level - LEAST_DEPTH], 0)
    return jnp.asarray(kept)


def thin_by_digits(n: Array, p: Array, fair_noise: ThinningNoise) -> Array:
    """Thin `n` units with a probability `p` that was not known when the noise was drawn.

    A unit is kept if a uniform number of its own is below `p`. The two are compared one binary
    digit at a time, from the most significant. Among the units that are still tied with `p`, a
    thinning with probability 1/2 finds how many have a 0 in this digit. If `p` has a 1 there, those
    units are kept and the others stay tied. If it has a 0, they stay tied and the others drop out.

    `fair_noise` holds the noise of `DIGITS` independent thinnings with probability 1/2.
    """
    digits = jnp.uint32(jnp.round(p * 2.0**DIGITS))

    def compare_digit(
        units: tuple[Array, Array], digit: tuple[Array, ThinningNoise]
    ) -> tuple[tuple[Array, Array], None]:
        (kept, tied), (place, noise) = units, digit
        zeros = thin(tied, noise)
        p_has_one = (digits >> place) & 1 == 1
        kept = kept + jnp.where(p_has_one, zeros, 0)
        return (kept, jnp.where(p_has_one, tied - zeros, zeros)), None

    places = jnp.arange(DIGITS, dtype=np.uint32)[::-1]
    noise_by_digit = fair_noise._replace(higher_levels=fair_noise.higher_levels.swapaxes(0, 1))
    (kept, _), _ = lax.scan(compare_digit, (jnp.zeros_like(n), n), (places, noise_by_digit))
    return jnp.where(p >= 1, n, kept)


class Faults(Pytree):
    """The errors that occurred in compiled code.

    Attributes:
        word: An integer, or an array of them, whose bit `i` is set if fault `i` occurred.
        messages: The error message of each fault. The first is always `OVERFLOW`.
    """

    word: Array
    messages: tuple[str, ...] = static()

    def raise_any(self, where: Values | bool = True) -> None:
        """Raise `ValueError` with the message of each fault that occurred where `where` is true."""
        word = int(np.bitwise_or.reduce(np.where(where, self.word, 0), axis=None, initial=0))
        occurred = [message for bit, message in enumerate(self.messages) if (word >> bit) & 1]
        if occurred:
            raise ValueError("; ".join(occurred))

    def raise_unless_skippable(self) -> None:
        """Raise as `raise_any` does, except for the faults of policies that a search can skip.

        It skips a policy that overflows, and one with an invalid order unless all have one.
        """
        order_bits = sum(1 << bit for bit, x in enumerate(self.messages) if x.startswith(ORDER))
        overflows = self.word & 1 != 0
        orders_wrongly = self.word & order_bits != 0
        self.raise_any(~overflows & (~orders_wrongly | orders_wrongly.all()))


class Checks:
    """Collects the checks of a period while it is traced, and combines them into `Faults`."""

    def __init__(self) -> None:
        self._failures: dict[str, list[Array]] = {OVERFLOW: []}  # flags, by message
        self._bounded: dict[int, Array] = {}  # by `id`, which holding the array keeps unique
        self._excess = jnp.int32(0)  # nonzero once an integer has passed its limit

    def note(self, is_wrong: Array, message: str) -> None:
        """Record a fault with this `message` if any element of `is_wrong` is true."""
        if message not in self._failures and len(self._failures) >= FAULT_BITS:
            message = list(self._failures)[-1]  # any further faults share the last bit
        self._failures.setdefault(message, []).append(is_wrong.any())

    def bounded(self, x: Array, limit: int = MAX_UNITS + 1) -> Array:
        """Return `x`, and record an overflow unless it is finite and, if an integer, in range.

        The range is `-limit <= x < limit`, where `limit` is a power of two.
        """
        if id(x) not in self._bounded:  # a count is often a part of the state too
            self._bounded[id(x)] = x
            if x.dtype == np.int32:
                self._excess |= jnp.bitwise_or.reduce((x + limit) >> limit.bit_length(), axis=None)
            elif x.dtype == np.float32:
                self.note(~jnp.isfinite(x), OVERFLOW)
        return x

    def converted(self, x: Array, like: jax.ShapeDtypeStruct | Array, name: str) -> Array:
        """Return `x` in the dtype of `like`, and record a fault if that drops a fraction."""
        x = jnp.asarray(x)
        if x.dtype == like.dtype and not x.weak_type:
            return x
        if jnp.issubdtype(x.dtype, jnp.floating) and like.dtype != np.float32:
            self.note(x != jnp.floor(x), f"{name} had a fraction, where whole numbers are due")
        elif like.dtype == np.bool_ and x.dtype != np.bool_:
            raise ValueError(f"{name} must be true or false, as the model has declared it")
        elif like.dtype == np.int32 and x.dtype in (np.uint32, np.int64, np.uint64):
            # A number that is too large must not wrap around into the valid range.
            least = 0 if x.dtype.kind == "u" else INVALID
            x = x.clip(x.dtype.type(least), x.dtype.type(2**31 - 1))
        return as_type_of(x, like)

    def faults(self) -> Faults:
        """Combine all that has been recorded into one bit for each message."""
        self.note(self._excess != 0, OVERFLOW)
        bits = []
        for bit, flags in enumerate(self._failures.values()):
            has_failed = functools.reduce(operator.or_, flags, np.False_)
            bits.append(jnp.where(has_failed, np.int32(1 << bit), 0))
        return Faults(functools.reduce(operator.or_, bits), tuple(self._failures))


class SampledChance(Chance):
    """The `Chance` of a simulation, which answers each call from the noise that was drawn for it.

    Attributes:
        total_drawn: The sum of the draws from fixed distributions. Its mean is known, so it serves
            as a control variate.
        exceeds_depth: Nonzero if a thinning had too many units for the depth of its noise.
    """

    def __init__(self, sites: Sequence[Site], noise: Noise, checks: Checks) -> None:
        self._calls = iter(zip(sites, noise, strict=True))
        self._checks = checks
        self.total_drawn = jnp.float32(0)
        self.exceeds_depth = jnp.int32(0)

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        """Return a draw that was made in advance, or else invert the CDF at the site's words.

        The second case is that of a distribution that depends on the state.
        """
        site, noise = next(self._calls)
        assert not isinstance(noise, ThinningNoise)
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
        assert isinstance(noise, ThinningNoise)
        integer = jax.ShapeDtypeStruct((), np.int32)
        n = self._checks.converted(n, integer, "the number given to chance.thin")
        n = self._checks.bounded(n)
        self._checks.note(n < 0, NEGATIVE_THINNING)
        self.exceeds_depth |= jnp.maximum(n, 0).max(initial=0) >> noise.depth
        if site.is_fixed:
            return thin(n, noise)
        p = jnp.broadcast_to(jnp.float32(p), n.shape)
        self._checks.note(~is_within((p, 0, 1)), IMPROBABLE_THINNING)
        return thin_by_digits(n, p, noise)

    def key(self) -> Array:
        _, words = next(self._calls)
        assert not isinstance(words, ThinningNoise)
        return as_key(words)


class Constants(NamedTuple):
    """The inputs that are the same for all agents, paths and periods of a simulation."""

    model: Grid[Model]
    agents: Grid[Agent]  # without the parameters that vary over the grid
    lowest_action: Tree


class Carry(NamedTuple):
    """The loop's carry: the model's state and the agent's memory."""

    state: Tree
    memory: Memory


class Record(NamedTuple):
    """One period of a trajectory."""

    state: Tree  # at the start of the period
    action: Tree
    counts: Counts
    faults: Array


class Outcome(NamedTuple):
    """The outputs of a period, grouped by how the loop accumulates them.

    Attributes:
        sums: The counts, and the total drawn from fixed distributions. The loop adds these up.
        faults: The loop combines these with a bitwise OR.
        record: The loop stores this for each period of a trajectory. It is None otherwise.
    """

    sums: tuple[Counts, Array]
    faults: Faults
    record: Record | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Period:
    """The function that the loop repeats. It is hashable, so that compiled code can be reused.

    Attributes:
        signature: The model's types and call sites.
        counts_kept: The names of the counts to sum, or None for all of them.
        is_recorded: Whether to record each period, for a trajectory, instead of summing counts.
    """

    signature: ModelSignature
    counts_kept: frozenset[str] | None = None
    is_recorded: bool = False

    def __call__(
        self, constants: Constants, parameters: Sequence[Array], carry: Carry, noise: Noise
    ) -> tuple[Carry, Outcome, Array]:
        """Run one period of the agent that has these `parameters`, on one path's `noise`.

        Returns:
            The next carry, the outcome, and an `inexact` flag. The flag is nonzero if a thinning
            needed a greater depth than the noise has, so that the other two must be discarded.
        """
        model, agent = constants.model.first, constants.agents.member(parameters)
        checks = Checks()
        chance = SampledChance(self.signature.step.sites, noise, checks)

        action = agent.act(carry.memory, agent.view(model, copied(carry.state)))
        action = checked_action(action, constants.lowest_action, agent.rounds, checks)
        state, counts = model.step(copied(carry.state), copied(action), chance)
        counts = {**agent.counts(carry.state), **counts}
        counts = jax.tree.map(lambda x: checks.converted(x, count_type(x), "a count"), counts)
        memory = agent.update(carry.memory, model, copied(carry.state), action, counts)

        if self.counts_kept is not None:
            counts = {name: x for name, x in counts.items() if name in self.counts_kept}
        counts = jax.tree.map(checks.bounded, counts)
        state = _checked_state(state, carry.state, self.signature.state, checks)
        faults = checks.faults()
        if self.is_recorded:
            record = Record(carry.state, action, counts, faults.word)
            outcome = Outcome(({}, chance.total_drawn), faults, record)
        else:
            outcome = Outcome((counts, chance.total_drawn), faults, None)
        next_carry = Carry(state, jax.tree.map(as_type_of, memory, carry.memory))
        return next_carry, outcome, chance.exceeds_depth


def checked_action(action: Tree, lowest: Tree, rounds: bool, checks: Checks) -> Tree:
    """Convert an agent's action to the structure and dtypes of the model's `lowest` action.

    A real number is rounded for an integer action if `rounds` is true. A fraction that remains, an
    overflow, and a negative value that `lowest` does not allow are recorded in `checks`.
    """

    def checked(path: jax.tree_util.KeyPath, x: Array, low: Array) -> Array:
        name = ORDER + keystr(path)
        if rounds and low.dtype == np.int32 and jnp.issubdtype(jnp.result_type(x), jnp.floating):
            x = jnp.round(x)
        x = checks.bounded(checks.converted(x, low, name))
        if x.dtype != np.bool_:
            checks.note((x < 0) & (low >= 0), NEGATIVE_ORDER.format(name))
        return x

    return jax.tree.map_with_path(checked, in_action_structure(action, lowest), lowest)


def in_action_structure(action: Tree, lowest: Tree) -> Tree:
    """Return a policy's action in the containers of the model's, or raise `ValueError`."""
    if isinstance(lowest, Array) and isinstance(action, Array) and action.ndim > lowest.ndim == 0:
        raise ValueError(
            f"an order must be one number, not an array of shape {action.shape}; "
            "a model with other actions says so in action_limits"
        )
    # A plain sequence may stand for a named tuple, and a list for a tuple.
    if hasattr(lowest, "_fields") and type(action) in (tuple, list) and len(action) == len(lowest):
        action = type(lowest)(*action)
    if list(leaf_shapes(action)) == list(leaf_shapes(lowest)):
        action = jax.tree.unflatten(jax.tree.structure(lowest), jax.tree.leaves(action))
    check_alike("a policy must give an action like action_limits", "action", action, lowest)
    return action


def _checked_state(state: Tree, previous: Tree, types: Tree, checks: Checks) -> Tree:
    """Convert a new state to the state's `types`, and check its integers for overflow."""
    unchanged = set(map(id, jax.tree.leaves(previous)))

    def checked(path: jax.tree_util.KeyPath, x: Array, like: jax.ShapeDtypeStruct) -> Array:
        if id(x) in unchanged and x.dtype == like.dtype:  # such as an order that moves up a place
            return x
        name = f"state{keystr(path)}"
        if like.dtype == np.int32:
            name += ", which init makes whole by starting it at an integer,"
        x = checks.converted(x, like, name)
        return x if x.dtype == np.float32 else checks.bounded(x, MAX_STATE)

    return jax.tree.map_with_path(checked, state, types)
