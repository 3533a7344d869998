"""Inventory control with impatient customers, in JAX."""

import lazy_loader

__version__ = "0.1.0"

# The names of `__init__.pyi` load on first use, so that the command line starts without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "plots"]
