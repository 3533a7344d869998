"""The long-run averages of a policy, from the stationary distribution of its Markov chain."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Progress, check_count, check_range, needs_values, warn
from jaxinv.core.grid import Grid
from jaxinv.core.model import Budget, Counts, Figures, Model, priced
from jaxinv.core.policy import Policy
from jaxinv.exact.histories import for_each_row
from jaxinv.exact.memory import EXACT_MEMORY, TooLargeError
from jaxinv.exact.results import Stationary
from jaxinv.exact.space import Space, check_whole
from jaxinv.exact.table import StateTable
from jaxinv.exact.transition import Decisions
from jaxinv.simulate import tuning
from jaxinv.simulate.job import Job, one_policy
from jaxinv.simulate.limits import flattened, unflattened
from jaxinv.simulate.outline import Tree, check_model, copied
from jaxinv.simulate.period import Checks, Faults, checked_action
from jaxinv.simulate.results import COUNT_FIELDS, FIGURE_FIELDS

T = TypeVar("T")
MOST_WIDENINGS = 4
LAZINESS = 0.15  # the chance of standing still, so that a periodic chain converges too
NOTABLE_CUT = 1e-6  # of probability in a period; more gets a warning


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
    """Evaluate a policy exactly, by iterating its Markov chain to the stationary distribution.

    It warns if that has not converged, or if the model's limits cut off real probability.

    Args:
        system: a `System`, or any model in whole numbers that has `state_limits`.
        policy: one policy. It is not held to the model's `action_limits`.
        start: the first state, which matters only if the chain never mixes.
        tolerance: on the sum of the absolute errors of the probabilities.
        max_steps: the most seasons to iterate.
        memory: bytes. A chain that needs more raises `TooLargeError`.
        progress: called with the steps done since its last call.

    Returns:
        The profit and the average of every count, with the distribution of the state.
    """
    check_model(system)
    check_range("tolerance", tolerance, 1e-13, 1)
    check_count("max_steps", max_steps, 1, 10**9)
    one_policy(policy, system)  # refuses a grid, and a policy for another system
    budget = Budget(tolerance, max_steps, memory, progress)
    if (solver := system.structured_solver()) is not None:
        result = cast(Stationary, solver.stationary(policy, start, budget))
    else:
        chain = partial(_enumerated, policy=policy, start=start, budget=budget)
        result = widened_as_needed(system, chain, lambda x: x.leak > NOTABLE_CUT)
    if not result.converged:
        warn(f"the chain mixes slowly, and has not converged after {max_steps:,} steps")
    warn_of_cut(result.leak)
    return result


def widened_as_needed(model: Model, method: Callable[[Model], T], binds: Callable[[T], bool]) -> T:
    """Run the `method` again while the limits bind, if the model offers wider ones that fit."""
    result = method(model)
    for _ in range(MOST_WIDENINGS):
        if not binds(result) or (wider := model.with_wider_limits()) is None:
            break
        try:
            model, result = wider, method(wider)
        except TooLargeError:
            break
    return result


def warn_of_cut(probability: float) -> None:
    """Results are those of the model within its limits, which may be far from the model's."""
    if probability > NOTABLE_CUT:
        warn(f"the state leaves its limits in {probability:.2g} of periods: widen state_limits")


def settled(
    season: Callable[[np.ndarray], np.ndarray],
    distribution: np.ndarray,
    tolerance: float,
    max_steps: int,
    progress: Progress | None = None,
    fastest: float = 1.0,
) -> tuple[np.ndarray, float]:
    """Power iteration.

    Args:
        season: takes a distribution a season on. Its first axis may grow, as states are found.
        distribution: the first.
        tolerance, max_steps, progress: as in `stationary`.
        fastest: a known bound on the share of the error that goes in a step.

    Returns:
        The stationary distribution, and its error: the last change over the rate of convergence.
    """
    changes = [np.inf] * 10
    for _ in range(max_steps):
        stepped = season(distribution)
        change = difference(stepped, distribution)
        distribution = stepped - LAZINESS * change
        changes = [*changes[1:], max(np.abs(change).sum(), 1e-300)]
        rate = min(1 - (changes[-1] / changes[0]) ** (1 / 9), fastest)
        error = changes[-1] / max(rate, 1e-3 * fastest)
        if progress is not None:
            progress(1)
        if error < tolerance:
            break
    return distribution, error


def difference(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """Of two distributions, the second of which is over the first few states."""
    gap = longer.copy()
    gap[: len(shorter)] -= shorter
    return gap


@tuning.compiled
def _decided(
    model: Grid[Model], agent: Grid[Agent], lowest: Tree, period: int, states: Tree
) -> tuple[Array, Faults, Figures]:
    """For each state: the action, flat; what is wrong with it; and the agent's own counts."""

    def decide(state: Tree) -> tuple[Array, Faults, Figures]:
        acting, checks = agent.first, Checks()
        action = acting.act(jnp.int32(period), acting.view(model.first, copied(state)))
        action = checked_action(action, lowest, acting.rounds, checks)
        return flattened(action), checks.faults(), acting.counts(state)

    return jax.vmap(decide, axis_size=next(map(len, jax.tree.leaves(states)), 1))(states)


def _enumerated(model: Model, policy: Policy, start: Tree | None, budget: Budget) -> Stationary:
    """`stationary` for any model: list the transitions under the policy's action in each state.

    Power iteration over whole seasons gives the distribution, which weighs the expected counts.
    """
    tolerance, max_steps, memory, progress = budget
    space = Space(model, "this policy's chain", "simulation (evaluate) instead", memory, start)
    job, agent = Job.of(np.zeros(2, np.uint32), model), one_policy(policy, model)
    check_whole("action", job.outline.action)
    own = len(policy.choices) * policy.periods_a_row if isinstance(policy, StateTable) else 1
    periods = range(np.lcm(space.cycle, own))

    def in_each(period: int, places: np.ndarray) -> tuple[Array, Faults, Figures]:
        given = job.model, agent, job.lowest_action, period
        return for_each_row(lambda x: _decided(*given, space.states(places[x])), len(places))

    def decide(period: int, places: np.ndarray) -> Decisions:
        actions, faults, _ = in_each(period, places)
        faults.raise_any()
        return Decisions(places, np.asarray(actions)[None])

    transitions = space.explore(len(periods), decide, of_a_policy=True)
    figures, cells = zip(*((x.figures[0], x.leads_to[0]) for (x,), *_ in transitions), strict=True)

    def through_a_season(mass: np.ndarray) -> tuple[list[np.ndarray], float]:
        masses, cuts = [mass], 0.0
        for t in periods:
            states = len(space.places[(t + 1) % len(periods)])
            after, cut = transitions[t].forward(cells[t], masses[-1], states)
            masses, cuts = [*masses, after], cuts + cut
        return masses, cuts / len(periods)

    mass, error = settled(
        lambda x: through_a_season(x)[0][-1], space.first, tolerance, max_steps, progress
    )
    (*masses, _), leak = through_a_season(mass / mass.sum())
    masses = [x / len(periods) for x in masses]
    numbers = np.sum(list(map(np.matmul, masses, figures)), 0)
    own_counts = [in_each(t, space.first_place(t) + space.places[t])[2] for t in periods]
    averages = jax.tree.map(lambda *x: sum(map(np.matmul, masses, x)), *own_counts)
    averages = dict(averages) | unflattened(numbers, job.outline.counts, keeps_type=True)  # type: ignore[operator]
    return _summary(space, averages, masses, leak, error, error < tolerance)


def _summary(
    space: Space,
    averages: Counts,
    masses: Sequence[np.ndarray],
    leak: float,
    error: float,
    converged: bool,
) -> Stationary:
    """From the averages of the counts, and the probability of each state in each period."""
    model, held = space.model, [np.flatnonzero(x) for x in masses]
    as_one_path = jax.tree.map(lambda x: np.asarray(x)[None, None], averages)
    figures = jax.tree.map(lambda x: x[0, 0], dict(model.service_figures(as_one_path)))
    figures["profit"] = priced(model.prices(), averages)
    if (ideal := model.ideal_profit()) is not None:
        figures.setdefault("cost", ideal - figures["profit"])
    named = jax.tree.map(lambda x: x if np.ndim(x) else float(x), {**averages, **figures})
    states = [space.states(space.first_place(t) + space.places[t][x]) for t, x in enumerate(held)]
    return Stationary(
        **{name: named.get(name) for name in FIGURE_FIELDS + COUNT_FIELDS},
        averages={k: x for k, x in named.items() if k in averages or k not in FIGURE_FIELDS},
        states=jax.tree.map(lambda *x: np.concatenate(x), *states),
        probability=np.concatenate([x[numbers] for x, numbers in zip(masses, held, strict=True)]),
        overshoots=None,
        leak=float(leak),
        error=float(error),
        converged=bool(converged),
    )
