"""Demand that changes over time: seasons, recorded demand, and demand processes.

- A `Season` repeats a cycle of distributions, such as one for each day of the week.
- `Recorded` demand replays given numbers, for `rollout(..., demands=)`.
- A `Process` is a user's own Markov process of demand, which a `System` wraps as `ProcessDemand`.

`Season`, `Recorded` and `ProcessDemand` are subclasses of `Demand`, so a model holds them in the
same field as a stationary distribution. Their `pmf` is the marginal distribution, that of a period
picked at random. It sets search ranges and the like, while the draws come from their other fields.
"""

import math
from collections.abc import Sequence
from typing import Generic, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core import demand as stationary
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
from jaxinv.core.display import short_repr
from jaxinv.core.pytree import Pytree, unchecked

S = TypeVar("S")  # the type of a demand process's state

# The most probabilities in a season's table of pmfs. It is a judgement: 128 MB in float64.
MAX_SEASON_CELLS = 2**24
# The size of the pilot run that estimates a process's marginal distribution. It is a judgement:
# about 200,000 demands are quick to draw, and enough for the quantiles that set search ranges.
PILOT_PATHS, PILOT_PERIODS, PILOT_WARMUP = 64, 4_096, 1_024


class _TimeVarying(Demand):
    """The base of all demand that changes over time. Its `pmf` is the marginal distribution."""

    def over(self, periods: int) -> NoReturn:
        raise ValueError("demand that changes has no one total over several periods")


class Season(_TimeVarying):
    """Independent demands whose distributions repeat in a cycle. Build one with `season`.

    Attributes:
        pmfs: An array with shape `(length, outcomes)`, in which period `t` has row `t % length`.
            A stack of seasons has a leading axis for its members.
    """

    pmfs: Array

    def __repr__(self) -> str:
        return (
            short_repr(self, "length", "mean") if self.pmfs.ndim == 2 else short_repr(self, "pmfs")
        )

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

    def _fields_are_valid(self) -> Array:
        return super()._fields_are_valid() & is_within((self.pmfs, 0, 1))


def season(demands: Sequence[Demand]) -> Demand:
    """Return seasonal demand, which cycles through a list of distributions.

        D[t] ~ demands[t mod len(demands)],  independently, from t = 0

    Args:
        demands: The distribution of each period in the cycle. None may be a season itself.

    Returns:
        A demand whose `length` is that of the cycle. Its `mean` and `variance` are those of a
        period picked at random.

    Examples:
        >>> import jaxinv as ji
        >>> week = ji.demand.season([ji.demand.poisson(6)] * 5 + [ji.demand.poisson(20)] * 2)
        >>> week
        Season(length=7, mean=10)
    """
    if not all(type(demand) is Demand for demand in demands):
        raise ValueError("a season is a list of steady demands, such as [poisson(20), poisson(40)]")
    size = max((len(demand.pmf) for demand in demands), default=1)
    check_count("the length of this season", len(demands), 1, MAX_SEASON_CELLS // size)
    xp = array_module(demands)
    pmfs = xp.stack([xp.pad(demand.pmf, (0, size - len(demand.pmf))) for demand in demands])
    return Season(pmfs.mean(0), pmfs) if len(demands) > 1 else demands[0]


def stack(demands: Sequence[Demand]) -> Demand:
    """Combine independent demands, such as those of several shops, into one vector of demands.

    Args:
        demands: A list of `n` distributions or seasons. The seasons may differ in length.

    Returns:
        A demand whose `pmf` has shape `(n, outcomes)`. Its `mean`, its `variance` and a
        `chance.draw` from it have shape `(n,)`.

    Examples:
        >>> import jaxinv as ji
        >>> shops = ji.demand.stack([ji.demand.poisson(3), ji.demand.uniform(0, 10)])
        >>> shops.mean.round(6).tolist()
        [3.0, 5.0]
    """
    if not demands or not all(type(x) in (Demand, Season) and x.pmf.ndim == 1 for x in demands):
        raise ValueError("a stack is a list of distributions or seasons from jaxinv.demand")
    size = max(len(demand.pmf) for demand in demands)
    length = math.lcm(*(demand.length for demand in demands))
    check_count("the common length of the seasons", length, 1, MAX_SEASON_CELLS // size)
    xp = array_module(demands)
    tables = [demand.table.reshape(demand.length, -1) for demand in demands]
    padded = [xp.pad(table, [(0, 0), (0, size - table.shape[1])]) for table in tables]
    pmfs = xp.stack([xp.tile(table, (length // len(table), 1)) for table in padded])
    if length == 1:
        return unchecked(Demand, {"pmf": pmfs[:, 0]})
    return unchecked(Season, {"pmf": pmfs.mean(1), "pmfs": pmfs})


def parse(spec: str) -> Demand:
    """Return the demand that a spelling from the command line names.

    Args:
        spec: One of `poisson:MEAN`, `geometric:MEAN`, `negbin:MEAN,VARIANCE`, `binomial:N,P`,
            `normal:MEAN,SD`, `gamma:MEAN,SD`, `uniform:LOW,HIGH` and `pmf:P0,P1,...`. Several of
            these, joined by semicolons, make a season.

    Returns:
        The distribution or the season.

    Raises:
        ValueError: If the spelling is unknown, or a parameter is invalid.

    Examples:
        >>> import jaxinv as ji
        >>> ji.demand.parse("poisson:5;poisson:9")
        Season(length=2, mean=7)
    """
    return season([stationary.parse(part) for part in spec.split(";")])


class Recorded(_TimeVarying):
    """Demand that replays a record.

    Attributes:
        recorded: The demand in each period of a run. Where it is negative, one is drawn from `pmf`.
    """

    recorded: Array

    @classmethod
    def of(cls, demand: Demand, recorded: Values) -> "Recorded":
        """Replace `demand` by a record. The pmf is padded, since no draw may lie beyond its end."""
        size = 1 if is_traced(recorded) else int(recorded.max()) + 1
        pmf = Demand.padded(demand, size).pmf
        return unchecked(cls, {"pmf": pmf, "recorded": recorded.astype(np.int32)})

    def padded(self, size: int = 64) -> Demand:
        return unchecked(Recorded, vars(self) | {"pmf": super().padded(size).pmf})


class Process(Pytree, Generic[S]):
    """Demand that depends on a hidden Markov state. Subclass it, and write `init` and `step`.

        state[0]           = init(key)
        state[t + 1], D[t] = step(key[t], state[t])

    It models autocorrelated or Markov-modulated demand. List its parameters as fields, and pass an
    instance to `System` in place of a distribution. No policy or learner sees its state. The
    exact methods do not take a process.

    Examples:
        Demand switches between a quiet and a busy regime.

        >>> import jax, jax.numpy as jnp, jaxinv as ji
        >>> class Regimes(ji.demand.Process):
        ...     switching: float
        ...
        ...     def init(self, key):
        ...         return jax.random.bernoulli(key)
        ...
        ...     def step(self, key, is_busy):
        ...         is_busy ^= jax.random.bernoulli(key, self.switching)
        ...         return is_busy, jnp.where(is_busy, 15, 5)
        >>> system = ji.System(Regimes(0.1), lead_time=2, patience=0.7, price=4)
        >>> round(float(system.demand.mean))
        10
    """

    def init(self, key: Array) -> S:
        """Return the state before the first period.

        Args:
            key: A JAX random key. Draw the state from its stationary distribution if you can, since
                the default warm-up does not allow for the process's memory.

        Returns:
            The state, which may be any pytree of arrays.
        """
        raise NotImplementedError

    def step(self, key: Array, state: S) -> tuple[S, Number]:
        """Advance the process by one period.

        Args:
            key: A fresh JAX random key.
            state: The state at the start of the period.

        Returns:
            The next state, and the period's demand, which must be a whole number from 0.
        """
        raise NotImplementedError


def init_process(process: Process[S], key: Array) -> S:
    """Call `process.init`, and convert the state to the types that `process.step` returns."""
    state = process.init(key)
    next_state = jax.eval_shape(process.step, key, state)[0]
    return jax.tree.map(as_type_of, state, next_state)


def step_process(process: Process[S], key: Array, state: S) -> tuple[S, Array]:
    """Call `process.step`. The demand is int32, and `INVALID` unless it is whole and in range."""
    state, demand = process.step(key, state)
    is_valid = is_within((jnp.asarray(demand), 0, MAX_DEMAND), whole=True)
    return state, jnp.where(is_valid, jnp.int32(demand), INVALID).reshape(())


class ProcessDemand(_TimeVarying):
    """A demand process, with its marginal distribution as estimated by a pilot run.

    The estimate sets search ranges and the like. Simulated demand comes from the process itself.
    """

    process: Process

    @classmethod
    def of(cls, process: Process) -> "ProcessDemand":
        """Estimate the process's long-run pmf from a pilot simulation.

        The pilot has a fixed key, so that equal processes give equal systems.
        """

        def sample_path(keys: Array) -> Array:
            start = init_process(process, keys[0])
            _, demands = lax.scan(
                lambda state, key: step_process(process, key, state), start, keys[1:]
            )
            return demands

        keys = jax.random.split(jax.random.key(0), (PILOT_PATHS, PILOT_PERIODS))
        demands = jax.jit(jax.vmap(sample_path))(keys)
        if is_traced(demands):
            raise ValueError("build a system with a demand process outside jit, vmap and grad")
        if demands.min() < 0:
            raise ValueError(f"a process must give whole demands from 0 to {MAX_DEMAND:,}")
        return cls(stationary.empirical(np.asarray(demands)[:, PILOT_WARMUP:]).pmf, process)

    def __repr__(self) -> str:
        return repr(self.process)

    def padded(self, size: int = 64) -> Demand:
        return unchecked(ProcessDemand, vars(self) | {"pmf": super().padded(size).pmf})
