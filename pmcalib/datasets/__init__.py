"""The papers' test problems. Each is a function that returns its data."""

import lazy_loader

# The names are in `__init__.pyi`. Each is imported at first use, which keeps this import instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
