"""The names under which our dataclasses are saved.

A file uses these names and never those in the code, so renaming a field cannot change the format.
"""

import dataclasses
from collections.abc import Callable, Mapping

_KEYS: dict[type, Mapping[str, str]] = {}


def saved_as[T](**fields: str) -> Callable[[type[T]], type[T]]:
    """Give each field of a dataclass, the keyword, its key in files. A key must never change."""

    def register(kind: type[T]) -> type[T]:
        names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
        if names != fields.keys():
            raise TypeError(
                f"{kind.__name__} and its saved keys differ in {names ^ fields.keys()}."
            )
        _KEYS[kind] = fields
        return kind

    return register


def saved_keys(kind: type) -> Mapping[str, str]:
    """From each field's name to its key."""
    return next(_KEYS[base] for base in kind.__mro__ if base in _KEYS)
