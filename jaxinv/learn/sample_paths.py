"""Runs learners and policies on the sample paths of a regret study.

The engine (`jaxinv.simulate`) returns the sum of each count between one checkpoint and the next.
This module prepares a learner, or a grid of them, for the engine, and turns those sums into the
average profit up to each checkpoint. All runs of a study share the engine's `PreparedModel`, and so
its random numbers.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Progress, Values, warn
from jaxinv.core.grid import VARIED, Grid, roles_of
from jaxinv.core.learner import Learner
from jaxinv.core.model import Model, profit_of_counts
from jaxinv.core.policy import Policy
from jaxinv.core.setting import LearnerSetting
from jaxinv.simulate.paths import run_paths, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.prepared import PreparedModel, as_agents, one_policy
from jaxinv.simulate.statistics import counts_needed_for, mean_drawn_until
from jaxinv.simulate.tuning import Schedule

# A run of fewer periods than this, over all paths and learners, uses code that compiles quickly and
# runs more slowly. It is a judgement of where the two costs balance.
SHORT_RUN = 10**8


class PreparedAgents(NamedTuple):
    """A policy, a learner or a grid of learners, traced and ready to run."""

    agents: Grid[Agent]
    shape: tuple[int, ...]  # of the grid
    schedules: list[Schedule]  # the ways in which the engine may run it


class Run(NamedTuple):
    """Averages over the periods up to each checkpoint, of shape `(*grid, checkpoints, paths)`.

    Attributes:
        profit: The profit that was earned.
        adjusted_profit: The model's ideal profit less the cost, where the model has both. It has
            the same mean as `profit`, without the noise in the revenue of all demand.
        control: The demand that was drawn, less its mean. It serves as a control variate.
        records: As in `Study.records`.
    """

    profit: np.ndarray
    adjusted_profit: np.ndarray
    control: np.ndarray
    records: dict[str, np.ndarray]


class SamplePaths(NamedTuple):
    """The sample paths of a study: `seeds` paths of the model, measured at the `checkpoints`."""

    prepared: PreparedModel
    model: Model
    checkpoints: np.ndarray
    seeds: int

    def prepare(self, learner: Learner | Policy, setting: LearnerSetting) -> PreparedAgents:
        """Traces a learner or a policy, which refuses one that does not suit the model.

        A learner's arrays normally make a grid of learners, but they may be meant as weights. That
        is clear if they are fields of the class that sets `is_grid`. Otherwise, a learner whose
        code also runs on the whole arrays is run that way, with a warning.
        """
        if isinstance(learner, Policy):
            return self._trace(one_policy(learner, self.model), ())
        as_one = as_agents(learner, self.model, setting, whole=True)
        array_fields = _array_fields(learner)
        if not array_fields:
            return self._trace(*as_one)
        if not array_fields <= _fields_declared_with_is_grid(learner):
            with contextlib.suppress(TypeError, ValueError):
                prepared_agents = self._trace(*as_one)
                name = type(learner).__name__
                warn(f"{name} is run with its arrays whole: set is_grid, to True for a grid")
                return prepared_agents
        return self._trace(*as_agents(learner, self.model, setting))

    def run(
        self,
        prepared_agents: PreparedAgents,
        progress: Progress | None = None,
        record: bool = False,
    ) -> Run:
        """Simulates a prepared learner or policy on every path.

        Args:
            prepared_agents: What to simulate.
            progress: Called with the number of paths finished since its last call.
            record: Whether to keep what the learner's `record` returns at each checkpoint.
        """
        prepared = self.prepared.checked_on(np.arange(self.seeds, dtype=np.int32))
        sums = run_paths(
            prepared,
            self._period,
            prepared_agents.agents,
            self.seeds,
            self._edges,
            prepared_agents.schedules,
            progress,
            self.seeds,
            keeps_records=record,
        )
        sums.faults.raise_any()

        averages = jax.tree.map(self._running_average, dict(sums.counts))
        demand = self._running_average(sums.drawn)
        for name in (
            prepared.signature.counts.keys() - averages.keys()
        ):  # profit does not depend on these
            averages[name] = jax.tree.map(
                lambda count: np.zeros(demand.shape + count.shape), prepared.signature.counts[name]
            )

        model = jax.device_get(self.model)
        shape = (*prepared_agents.shape, len(self.checkpoints), self.seeds)
        profit = adjusted_profit = np.reshape(
            profit_of_counts(model.prices(), averages, axes=2), shape
        )
        ideal_profit, cost = model.ideal_profit(), model.service_figures(averages).get("cost")
        if ideal_profit is not None and cost is not None:
            # The ideal profit is a mean over a season, so it holds after whole seasons only.
            ends_season = (self.checkpoints % model.season_length() == 0)[:, None]
            ideal_less_cost = float(ideal_profit) - np.reshape(cost, shape)
            adjusted_profit = np.where(ends_season, ideal_less_cost, profit)

        mean_demand = mean_drawn_until(prepared, self.checkpoints) / self.checkpoints
        control = np.reshape(demand, shape) - mean_demand[:, None]
        records = {
            name: _by_path(values, prepared_agents.shape) for name, values in sums.records.items()
        }
        return Run(profit, adjusted_profit, control, records)

    @property
    def _edges(self) -> np.ndarray:
        """The ends of the intervals over which the engine sums."""
        return np.append(0, self.checkpoints).astype(np.int32)

    @property
    def _period(self) -> Period:
        """The engine's period, set to sum only the counts that profit depends on."""
        return Period(
            self.prepared.signature,
            counts_needed_for(self.model, self.prepared, frozenset(["profit"])),
        )

    def _trace(self, agents: Grid[Agent], shape: tuple[int, ...]) -> PreparedAgents:
        is_short = agents.count * self.seeds * int(self.checkpoints[-1]) < SHORT_RUN
        schedules = schedules_for(
            self.prepared, self._period, agents, self.seeds, self._edges, is_brief=is_short
        )
        return PreparedAgents(agents, shape, schedules)

    def _running_average(self, sums: Values) -> np.ndarray:
        """Averages sums `(checkpoints, agents, ...)` up to each: `(agents * checkpoints, ...)`."""
        totals = np.cumsum(np.asarray(sums), 0, np.float64)
        averages = (totals.T / self.checkpoints).T
        return averages.swapaxes(0, 1).reshape(-1, *sums.shape[2:])


def _by_path(records: Values, grid_shape: tuple[int, ...]) -> np.ndarray:
    """Turns `(checkpoints, agents, paths, ...)` into `(*grid, paths, checkpoints, ...)`."""
    by_agent = np.moveaxis(np.asarray(records), 0, 2)
    return by_agent.reshape(*grid_shape, *by_agent.shape[1:])


def _array_fields(learner: Learner) -> set[str]:
    """Returns the names of the fields that hold arrays over which a grid could vary."""
    roles = roles_of(learner, learner.is_grid)
    leaves = zip(jax.tree.leaves_with_path(learner), roles, strict=True)
    return {path[0].name for (path, leaf), role in leaves if role == VARIED and np.ndim(leaf)}


def _fields_declared_with_is_grid(learner: Learner) -> set[str]:
    """Returns the names of the fields of the nearest base class that sets `is_grid` itself."""
    declaring = next(base for base in type(learner).__mro__ if "is_grid" in vars(base))
    return {field.name for field in dataclasses.fields(declaring)}
