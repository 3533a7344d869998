"""Inventory models, each beside its own policies. Customers are impatient in all of them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
