"""Exact answers: optimal control and Markov chains for any model, and the paper's formulas.

The modules here are the third reading of a model's `step`, which enumerates its outcomes. This
front also offers what `models.backorder` builds on them, so its names load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
