"""Warnings and lists of names, worded the same way everywhere."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterable

#: A child of PyMC's logger, so that one setting of the level silences both.
LOG = logging.getLogger("pymc.pmcalib")
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
# A context manager that serves as a decorator puts a frame of `contextlib` on the stack.
_NOT_THE_USERS = (_PACKAGE, os.path.splitext(contextlib.__file__)[0])


def warn(message: str) -> None:
    """Warn, pointing at the user's line and not at ours."""
    warnings.warn(message, UserWarning, stacklevel=2, skip_file_prefixes=_NOT_THE_USERS)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names or numbers for a message, cutting a long list short."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    if len(shown) > most:
        shown[most:] = [f"... ({len(shown)} in all)"]
    return ", ".join(shown)


def type_of(value: object) -> str:
    """As in 'a list' and 'an Ensemble'."""
    name = type(value).__name__
    return f"{'an' if name[0] in 'AEIOaeio' or name == 'ndarray' else 'a'} {name}"


def counted(count: int, noun: str) -> str:
    """As in '1 run' and '2 runs'."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
