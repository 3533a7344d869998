"""Exact answers: optimal policies and Markov chains for any model, and the paper's formulas.

A model's `step` defines a Markov decision process. Where `jaxinv.simulate` samples the outcomes of
`step`, this package enumerates them with their probabilities. `solve` then finds the optimal policy
by relative value iteration, and `stationary` finds one policy's stationary distribution by power
iteration. Both compute in float64, with NumPy and SciPy.

Read the two algorithms first, and then the machinery that gives them their transitions:

1. `control` has `solve`, and `chain` has `stationary`. `results` has what they return.
2. `space` finds the states that the model can reach.
3. `transition` builds one period's transitions as a few tables and sparse matrices.
4. `stages` cuts `step` into the pieces from which those are built, and `outcomes` lists the
   outcomes of one draw.

The rest are small: `gaps` compares a policy with the optimum, `table` is the optimal policy,
`truncation` and `memory` guard the size of the state space, and `rows` has array helpers.

The paper's `System` has faster methods and closed forms of its own, in
`jaxinv.models.backorder.exact`. That package imports this one, which re-exports its public names
through `paper`. The names are therefore loaded on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
