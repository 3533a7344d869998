"""Inventory models, each with its own policies. Customers are impatient in all of them.

Every model is a `jaxinv.Model`: an initial state, a `step` that runs one period, and a price for
each quantity that the step counts. The simulator, the searches and the exact methods need nothing
else, so they work on all of these models alike. The paper's model is `jaxinv.System`; this package
exports the three others.

Read the modules in this order:

1. `customers`: how demand is served, and how unserved customers wait or leave.
2. `backorder`: the paper's single-item system, with its policies and its structured solver.
3. `shop`, then `perishable` and `dual_sourcing`: one item with a shelf life, or with two suppliers.
4. `tree`, then `network` and `network_neural`: many locations that supply one another.

Apart from `backorder` and `network_neural`, the models use only the library's public names, so
they also serve as examples of a user's own model.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
