"""The interfaces that the rest of the library is written against.

This package runs nothing and holds no inventory dynamics. It defines what a model, a policy
and a learner are, so that the simulator, the relaxation and the exact solver can take any of them.
Read it in this order:

1. `model`: an inventory system, as a first state, one period's transition and prices.
2. `chance`: the source of a model's randomness.
3. `demand` and `changing`: demand distributions, and then seasons and demand processes.
4. `policy` and `rule`: ordering policies, and those with a few whole parameters.
5. `learner` and `setting`: learning algorithms, and what they are told about a model.

The other modules support those:

- `agent` gives policies and learners one interface for the simulator.
- `family` turns a class of policies into vectors of parameters, for searches and learners.
- `grid` splits a policy whose parameters are arrays into the policies that it stands for.
- `pytree` has the base classes that let JAX transform all of these objects.
- `checks` has the size limits and validates inputs, and `display` prints results.
"""
