"""The names under which our dataclasses are saved.

A file uses these names and never those in the code, so renaming a field cannot change the format.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple


class Key(NamedTuple):
    """A field's name in files, and the first format that has it.

    An `optional` field changes no number, so files of that format may lack it, and a release that
    does not know it may pass it by.
    """

    name: str
    since: int = 1
    optional: bool = False


_KEYS: dict[type, Mapping[str, Key]] = {}


def saved_as[T](**fields: str | Key) -> Callable[[type[T]], type[T]]:
    """Give each field of a dataclass, the keyword, its key in files. A key must never change.

    A field that came after format 1 gets a `Key`, and takes its default from older files.
    """

    def register(kind: type[T]) -> type[T]:
        names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
        if names != fields.keys():
            raise TypeError(
                f"{kind.__name__} and its saved keys differ in {names ^ fields.keys()}."
            )
        _KEYS[kind] = {n: Key(key) if isinstance(key, str) else key for n, key in fields.items()}
        return kind

    return register


def saved_keys(kind: type) -> Mapping[str, Key]:
    """From each field's name to its key."""
    return next(_KEYS[base] for base in kind.__mro__ if base in _KEYS)
