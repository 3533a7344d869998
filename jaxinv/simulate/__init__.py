"""The simulation engine: long-run averages and trajectories of any model, by sampling its `step`.

A model's `step` gets its randomness from a `Chance` object. This package runs `step` on sampled
random numbers; `jaxinv.relax` interpolates it, and `jaxinv.exact` enumerates its outcomes. The
engine is built to run many policies on the same sample paths (common random numbers), so it draws
the random numbers first, and then runs all the policies through them side by side:

    trace `init` and `step` once, to find their types and their calls on chance
    for each task (some policies on some paths), on all cores:
        for each block of periods:
            draw the noise of the block                        noise.draw_block
            for each tile of the task:                         loop.run_block
                for each period, on all lanes of the tile:
                    act, step, check, and add up the counts    period.Period
    turn the sums into averages and standard errors            statistics.summarise

Terms for what is simulated:

    agent      A policy or a learner, behind the one interface of `core.agent.Agent`.
    count      A quantity that `step` reports for a period, such as sales or stock on hand.
    call site  One call of `chance.draw`, `chance.thin` or `chance.key` in `step` or `init`. It is
               *fixed* if its distribution or probability depends only on the model's fields.
    noise      The random numbers that the call sites need. They are a function of the key, the
               path and the period alone, and are built from *words*: 32 random bits each.
    carry      What passes from one period to the next: the model's state and the agent's memory.
    review     The heavy work, such as a new fit, that a learner does between periods now and then.
    fault      An error that compiled code cannot raise, and records as a bit instead.

Terms for how the work is divided, none of which changes a sample path:

    lane       One agent on one path.
    tile       The lanes that run side by side, as the elements of vectors.
    task       The tiles that one thread runs from the first period to the last.
    block      The periods whose noise is drawn at once and run by one call of compiled code.
    chunk      The periods of a block whose integer counts can be added up without overflow.
    schedule   A choice of these sizes and of the integer types. A fast schedule is exact only while
               the quantities are small, and a block that outgrows it runs again on a slower one.

Terms for the statistics:

    segment    The periods between two consecutive *edges*, over which each count is summed. In an
               evaluation the first segment is the warm-up, and each batch is cut into four.
    batch      A stretch of a path that is long enough to be treated as independent of the others.
    replicate  One batch of one path. Standard errors come from the variation between replicates.

Read the modules in this order:

1. `evaluation` and `trajectory` are the entry points.
2. `sites` and `signature` trace the model, and `prepared` bundles it with its first state and its
   keys.
3. `noise`, `period`, `loop` and `paths` are the four modules that a period passes through.
4. `statistics` computes the estimates, and `results` presents them.

The others are tools. `hashing` makes random words, and `tables` turns them into draws. `tracing`
analyses jaxprs. `workers` distributes tasks over threads, devices and hosts. `tuning` holds all
that makes the code faster without changing a result, and can be skipped on a first reading. Three
modules serve the layers above: `balanced` (short runs with little noise, for a learner's reviews),
`settings` (what a learner is told of a model) and `limits` (a model's limits as a box of vectors).

Throughout, a value is *concrete* if it is an ordinary array, and *traced* if it stands for one
inside `jax.jit`, `jax.vmap` or `jax.grad`. Concrete values are kept in NumPy, which has nothing to
compile. `xp` names whichever of `numpy` and `jax.numpy` suits the values at hand.
"""

from jaxinv.simulate.evaluation import compare, evaluate
from jaxinv.simulate.results import Difference, Evaluation
from jaxinv.simulate.trajectory import Trajectory, rollout

__all__ = ["Difference", "Evaluation", "Trajectory", "compare", "evaluate", "rollout"]
