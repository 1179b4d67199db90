"""Bayesian calibration of computer models in PyMC."""

import lazy_loader

__version__ = "0.1.0"

# The names are in `__init__.pyi`. Each is imported at first use, which keeps this import instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
