"""Demand that changes: a season that repeats, a record, and a user's own process."""

import math
from collections.abc import Sequence
from typing import Generic, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core import demand as steady
from jaxinv.core.checks import (
    INVALID,
    MAX_DEMAND,
    Number,
    Values,
    array_module,
    as_type_of,
    check_count,
    is_traced,
    is_within,
)
from jaxinv.core.demand import Demand
from jaxinv.core.display import brief
from jaxinv.core.pytree import Pytree, unchecked

S = TypeVar("S")
MAX_SEASON_CELLS = 2**24  # periods times the length of a pmf
PILOT = 64, 1_024, 4_096  # paths, periods left out, and periods


class _Changing(Demand):
    """Its `pmf` is that of a period picked at random."""

    def over(self, periods: int) -> NoReturn:
        raise ValueError("demand that changes has no one total over several periods")


class Season(_Changing):
    """Period `t` has the demand `pmfs[t % length]`. Build one with `season`."""

    pmfs: Array

    def _fields_are_valid(self) -> Array:
        return super()._fields_are_valid() & is_within((self.pmfs, 0, 1))

    def __repr__(self) -> str:
        return brief(self, "length", "mean") if self.pmfs.ndim == 2 else brief(self, "pmfs")

    @property
    def table(self) -> Array:
        return self.pmfs

    @property
    def length(self) -> int:
        return self.pmfs.shape[-2]

    def padded(self, size: int = 64) -> Demand:
        pmf = super().padded(size).pmf
        pmfs = array_module(self).pad(self.pmfs, [(0, 0), (0, len(pmf) - len(self.pmf))])
        return unchecked(Season, {"pmf": pmf, "pmfs": pmfs})


def season(demands: Sequence[Demand]) -> Demand:
    """One demand for each period of a season that repeats, from period 0."""
    if not all(type(x) is Demand for x in demands):
        raise ValueError("a season is a list of steady demands, such as [poisson(20), poisson(40)]")
    size, xp = max((len(x.pmf) for x in demands), default=1), array_module(demands)
    check_count("the length of this season", len(demands), 1, MAX_SEASON_CELLS // size)
    pmfs = xp.stack([xp.pad(x.pmf, (0, size - len(x.pmf))) for x in demands])
    return Season(pmfs.mean(0), pmfs) if len(demands) > 1 else demands[0]


def stack(demands: Sequence[Demand]) -> Demand:
    """Several independent demands as one, such as those of a chain of shops.

    Args:
        demands: distributions or seasons, which may differ in length.

    Returns:
        A demand whose `pmf` has a row for each. Its draws, `mean` and `variance` are arrays.
    """
    if not demands or not all(type(x) in (Demand, Season) and x.pmf.ndim == 1 for x in demands):
        raise ValueError("a stack is a list of distributions or seasons from jaxinv.demand")
    size, length = max(len(x.pmf) for x in demands), math.lcm(*(x.length for x in demands))
    check_count("the common length of the seasons", length, 1, MAX_SEASON_CELLS // size)
    xp, tables = array_module(demands), [x.table.reshape(x.length, -1) for x in demands]
    padded = [xp.pad(x, [(0, 0), (0, size - x.shape[1])]) for x in tables]
    pmfs = xp.stack([xp.tile(x, (length // len(x), 1)) for x in padded])
    if length == 1:
        return unchecked(Demand, {"pmf": pmfs[:, 0]})
    return unchecked(Season, {"pmf": pmfs.mean(1), "pmfs": pmfs})


def parse(spec: str) -> Demand:
    """Demand as the command line spells it: `poisson:10`, or the season `poisson:5;poisson:9`."""
    return season([steady.parse(part) for part in spec.split(";")])


class Recorded(_Changing):
    """Period `t` of a run has the demand `recorded[t]`; a negative one is drawn from `pmf`."""

    recorded: Array

    @classmethod
    def of(cls, demand: Demand, recorded: Values) -> "Recorded":
        """Known demands lie within the length of the pmf, as drawn ones do."""
        size = 1 if is_traced(recorded) else int(recorded.max()) + 1
        pmf = Demand.padded(demand, size).pmf
        return unchecked(cls, {"pmf": pmf, "recorded": recorded.astype(np.int32)})

    def padded(self, size: int = 64) -> Demand:
        return unchecked(Recorded, vars(self) | {"pmf": super().padded(size).pmf})


class Process(Pytree, Generic[S]):
    """Demand with a state of its own, which no policy sees. Subclass it, with two functions."""

    def init(self, key: Array) -> S:
        """The state before the first period: any pytree of arrays."""
        raise NotImplementedError

    def step(self, key: Array, state: S) -> tuple[S, Number]:
        """The next state, and this period's demand: a whole number."""
        raise NotImplementedError


def begun(process: Process[S], key: Array) -> S:
    """A first state such as 0 takes the type that the first period gives it."""
    state = process.init(key)
    later = jax.eval_shape(process.step, key, state)[0]
    return jax.tree.map(as_type_of, state, later)


def stepped(process: Process[S], key: Array, state: S) -> tuple[S, Array]:
    """With the demand in int32; `INVALID` if it is not a whole number within the limit."""
    state, demand = process.step(key, state)
    is_valid = is_within((jnp.asarray(demand), 0, MAX_DEMAND), whole=True)
    return state, jnp.where(is_valid, jnp.int32(demand), INVALID).reshape(())


class Sampled(_Changing):
    """A process as a system holds it. `pmf` is from a pilot run: it sets ranges, and no result."""

    process: Process

    @classmethod
    def of(cls, process: Process) -> "Sampled":
        def path(keys: Array) -> Array:
            start = begun(process, keys[0])
            return lax.scan(lambda x, key: stepped(process, key, x), start, keys[1:])[1]

        paths, skipped, periods = PILOT
        drawn = jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), (paths, periods)))
        if is_traced(drawn):
            raise ValueError("build a system with a demand process outside jit, vmap and grad")
        if drawn.min() < 0:
            raise ValueError(f"a process must give whole demands from 0 to {MAX_DEMAND:,}")
        return cls(steady.empirical(np.asarray(drawn)[:, skipped:]).pmf, process)

    def __repr__(self) -> str:
        return repr(self.process)

    def padded(self, size: int = 64) -> Demand:
        return unchecked(Sampled, vars(self) | {"pmf": super().padded(size).pmf})
