"""Exact methods that use the structure of the paper's `System`, and the paper's formulas.

`jaxinv.exact` can solve any model by enumerating its `step`, but it has to store the transitions.
In a `System`, the only random part of the state is the *net stock*: stock on hand less backorders.
The pipeline just shifts by one place. A period is therefore one small matrix acting on net stock,
whatever the lead time, and nothing larger than the value function needs to be stored.

Read the modules in this order:

1. `period` has that matrix.
2. `bellman` has the Bellman operator, and `control` iterates it to find the optimal policy.
   `truncation` chooses the finite set of states on which it does so.
3. `chain` finds the stationary distribution of a given policy, on a range of net stock that `pilot`
   guesses from a short simulation.
4. `solver` offers both methods to `solve` and `stationary`.

`formulas` has the paper's closed forms and bounds, and stands alone. `simple_rules` finds the
policies that the command `jaxinv solve` compares with the optimum.
"""
