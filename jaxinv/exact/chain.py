"""The exact long-run averages of one policy, from the stationary distribution of its Markov chain.

Under a fixed policy the state is a Markov chain, with some transition matrix `P`. Its stationary
distribution solves `pi = pi P`, and is found here by power iteration. The long-run average of a
count, such as sales, is its expected value in each state, weighted by `pi`.

With a season, `P` is the product of the matrices of all its periods, and the averages are taken
over those periods too. `space` supplies the transitions, unless the model has a structured solver.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Progress, check_count, check_range, needs_values, warn
from jaxinv.core.grid import Grid
from jaxinv.core.model import Budget, Counts, Figures, Model, profit_of_counts
from jaxinv.core.policy import Policy
from jaxinv.exact.memory import EXACT_MEMORY
from jaxinv.exact.results import Stationary
from jaxinv.exact.rows import map_rows
from jaxinv.exact.space import StateSpace, check_whole
from jaxinv.exact.table import StateTable
from jaxinv.exact.transition import Decisions, Transition
from jaxinv.exact.truncation import MAX_CUT_PROBABILITY, warn_if_states_are_cut, widen_until_slack
from jaxinv.simulate import tuning
from jaxinv.simulate.limits import flattened, unflattened
from jaxinv.simulate.period import Checks, Faults, checked_action
from jaxinv.simulate.prepared import PreparedModel, one_policy
from jaxinv.simulate.results import COUNT_FIELDS, FIGURE_FIELDS
from jaxinv.simulate.signature import Tree, check_model, copied

# Power iteration runs on the lazy chain, which stays where it is with this probability. That has
# the same stationary distribution, and converges even if the chain is periodic. The value is a
# judgement: a larger one damps cycles sooner, and slows every other chain by the same share.
LAZINESS = 0.15
# The rate of convergence is estimated over this many steps, and is taken to be no slower than this
# share of the fastest possible rate. The floor lets the iteration stop once the changes are only
# rounding error, and no longer fall. Both are judgements.
RATE_WINDOW, SLOWEST_RATE = 9, 1e-3


@needs_values
def stationary(
    system: Model,
    policy: Policy,
    *,
    start: Tree | None = None,
    tolerance: float = 1e-9,
    max_steps: int = 50_000,
    memory: int = EXACT_MEMORY,
    progress: Progress | None = None,
) -> Stationary:
    """Evaluate a policy exactly, from the stationary distribution of its Markov chain.

    This is the counterpart of `evaluate` without sampling error. With `P` the transition matrix
    under the policy, power iteration finds the distribution `pi`, which gives every average:

        pi = pi P
        profit = sum over states x of pi(x) E[profit of a period | x]

    It warns if the iteration has not converged, or if the state leaves the model's limits in more
    than one period in a million.

    Args:
        system: A `System`, or any model in whole numbers that has `state_limits`.
        policy: A single policy, not a grid. It is not held to the model's `action_limits`.
        start: The first state; by default, the model's. It matters only if the chain has more than
            one recurrent class.
        tolerance: The iteration stops when the estimated sum of the absolute errors of all the
            probabilities is below this.
        max_steps: The most iterations. Each is one period, or one whole season.
        memory: The most bytes to use; 4 GB by default.
        progress: A function that is called with the number of steps done since its last call.

    Returns:
        A `Stationary`: the profit, the service levels and the average of every count, with the
        states and their probabilities.

    Raises:
        TooLargeError: If the chain needs more than `memory`.
        ValueError: If the model cannot be enumerated, if the policy gives an invalid action, or if
            the stock or the queue of a `System` grows without bound.

    Examples:
        >>> import jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> chain = ji.stationary(system, ji.BaseStock(29))
        >>> print(f"{chain.profit:.2f}, {chain.probability.sum():.6f}")
        35.73, 1.000000
    """
    check_model(system)
    check_range("tolerance", tolerance, 1e-13, 1)
    check_count("max_steps", max_steps, 1, 10**9)
    one_policy(policy, system)  # refuses a grid, and a policy for another system
    budget = Budget(tolerance, max_steps, memory, progress)

    if (solver := system.structured_solver()) is not None:
        result = cast(Stationary, solver.stationary(policy, start, budget))
    else:
        result = widen_until_slack(
            system,
            partial(_stationary_by_enumeration, policy=policy, start=start, budget=budget),
            limits_bind=lambda result: result.leak > MAX_CUT_PROBABILITY,
        )
    if not result.converged:
        warn(f"the chain mixes slowly, and has not converged after {max_steps:,} steps")
    warn_if_states_are_cut(result.leak)
    return result


def power_iteration(
    step: Callable[[np.ndarray], np.ndarray],
    distribution: np.ndarray,
    tolerance: float,
    max_steps: int,
    progress: Progress | None = None,
    fastest_rate: float = 1.0,
) -> tuple[np.ndarray, float]:
    """Iterate a Markov chain until its distribution is stationary.

    If each step removes the share `rate` of the error, the changes still to come add up to about
    `last change / rate`. That is the estimate of the error, with `rate` taken from the last steps.

    Args:
        step: Maps a distribution to the next. It may lengthen the first axis, as it finds states.
        distribution: The first distribution.
        tolerance, max_steps, progress: As in `stationary`.
        fastest_rate: A known upper bound on `rate`.

    Returns:
        The last distribution, and the estimated sum of its absolute errors.
    """
    changes = [np.inf] * (RATE_WINDOW + 1)
    for _ in range(max_steps):
        stepped = step(distribution)
        change = subtract_padded(stepped, distribution)
        distribution = stepped - LAZINESS * change

        changes = [*changes[1:], max(np.abs(change).sum(), 1e-300)]  # never 0, to divide by
        rate = min(1 - (changes[-1] / changes[0]) ** (1 / RATE_WINDOW), fastest_rate)
        error = changes[-1] / max(rate, SLOWEST_RATE * fastest_rate)
        if progress is not None:
            progress(1)
        if error < tolerance:
            break
    return distribution, error


def subtract_padded(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """Return `longer - shorter`, with `shorter` padded by zeros at the end of its first axis."""
    difference = longer.copy()
    difference[: len(shorter)] -= shorter
    return difference


def _stationary_by_enumeration(
    model: Model, policy: Policy, start: Tree | None, budget: Budget
) -> Stationary:
    """Do the work of `stationary` for a model that has no structured solver.

    It builds the transitions under the policy's action in each reachable state, iterates them over
    whole cycles of periods, and weights each state's expected counts by its probability.
    """
    tolerance, max_steps, memory, progress = budget
    space = StateSpace(model, "this policy's chain", "simulation (evaluate) instead", memory, start)
    prepared, agent = PreparedModel.of(np.zeros(2, np.uint32), model), one_policy(policy, model)
    check_whole("action", prepared.signature.action)
    table_cycle = (
        len(policy.choices) * policy.periods_a_row if isinstance(policy, StateTable) else 1
    )
    periods = int(np.lcm(space.cycle, table_cycle))

    def act(period: int, indices: np.ndarray) -> tuple[Array, Faults, Figures]:
        act_in = partial(_act_in_states, prepared.model, agent, prepared.lowest_action, period)
        return map_rows(lambda rows: act_in(space.states_at(indices[rows])), len(indices))

    def decide(period: int, indices: np.ndarray) -> Decisions:
        actions, faults, _ = act(period, indices)
        faults.raise_any()
        return Decisions(indices, np.asarray(actions)[None])

    transitions = space.explore(periods, decide, evaluates_policy=True)
    run_cycle = partial(_run_cycle, space, transitions)
    limit, error = power_iteration(
        lambda mass: run_cycle(mass)[0][-1],
        space.initial_distribution,
        tolerance,
        max_steps,
        progress,
    )
    distributions, leak = run_cycle(limit / limit.sum())
    weights = [distribution / periods for distribution in distributions[:-1]]

    def average(*by_period: Array | np.ndarray) -> np.ndarray:
        return np.asarray(sum(map(np.matmul, weights, by_period)))

    # The model's counts are the rewards of the transitions. A policy may add counts of its own,
    # such as its overshoot.
    rewards = average(*(transition.choices[0].rewards[0] for transition in transitions))
    policy_counts = [act(t, space.offset(t) + space.indices[t])[2] for t in range(periods)]
    averages = dict(jax.tree.map(average, *policy_counts))
    averages.update(unflattened(rewards, prepared.signature.counts, keeps_type=True))
    return _summarize(space, averages, weights, leak, error, converged=error < tolerance)


@tuning.compiled
def _act_in_states(
    model: Grid[Model], agent: Grid[Agent], lowest_action: Tree, period: int, states: Tree
) -> tuple[Array, Faults, Figures]:
    """Return, for each state, the flattened action, any faults in it, and the agent's counts."""

    def act(state: Tree) -> tuple[Array, Faults, Figures]:
        actor, checks = agent.first, Checks()
        action = actor.act(jnp.int32(period), actor.view(model.first, copied(state)))
        action = checked_action(action, lowest_action, actor.rounds, checks)
        return flattened(action), checks.faults(), actor.counts(state)

    state_count = next(map(len, jax.tree.leaves(states)), 1)  # a state may have no leaves
    return jax.vmap(act, axis_size=state_count)(states)


def _run_cycle(
    space: StateSpace, transitions: Sequence[Transition], distribution: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """Move a distribution through all the periods of a cycle.

    Returns:
        The distribution before each period and after the last; and the mean probability per period
        that the state is cut.
    """
    distributions, total_cut = [distribution], 0.0
    for period, transition in enumerate(transitions):
        cells = transition.choices[0].leads_to[0]  # the policy leaves one option in each state
        distribution, cut = transition.forward(cells, distribution, space.state_count(period + 1))
        distributions.append(distribution)
        total_cut += cut
    return distributions, total_cut / len(transitions)


def _summarize(
    space: StateSpace,
    averages: Counts,
    weights: Sequence[np.ndarray],
    leak: float,
    error: float,
    converged: bool,
) -> Stationary:
    """Derive profit, cost and service levels from the counts' averages, and list the states.

    `weights` has the long-run share of all periods spent in each state, for each period of a cycle.
    """
    model = space.model
    # `service_figures` expects leading axes for policies and for sample paths.
    as_one_path = jax.tree.map(lambda average: np.asarray(average)[None, None], averages)
    figures = jax.tree.map(lambda figure: figure[0, 0], dict(model.service_figures(as_one_path)))
    figures["profit"] = profit_of_counts(model.prices(), averages)
    if (ideal_profit := model.ideal_profit()) is not None:
        figures.setdefault("cost", ideal_profit - figures["profit"])
    by_name = jax.tree.map(lambda x: x if np.ndim(x) else float(x), {**averages, **figures})

    states, probabilities = [], []
    for period, weight in enumerate(weights):
        support = np.flatnonzero(weight)
        states.append(space.states_at(space.offset(period) + space.indices[period][support]))
        probabilities.append(weight[support])

    return Stationary(
        **{name: by_name.get(name) for name in FIGURE_FIELDS + COUNT_FIELDS},
        averages={
            name: value
            for name, value in by_name.items()
            if name in averages or name not in FIGURE_FIELDS
        },
        states=jax.tree.map(lambda *by_period: np.concatenate(by_period), *states),
        probability=np.concatenate(probabilities),
        overshoots=None,
        leak=float(leak),
        error=float(error),
        converged=bool(converged),
    )
