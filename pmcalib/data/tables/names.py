"""Match users' names to ours, forgiving case and stray spaces."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pmcalib.backend.runtime.messages import listing


def tidy(name: object) -> str:
    """A name as we show it: text, in one Unicode form, without stray spaces or byte-order marks."""
    if isinstance(name, tuple):
        return " ".join(map(tidy, name))
    if isinstance(name, bytes):
        name = name.decode(errors="backslashreplace")
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def tidy_names(names: Iterable[object], argument: str) -> tuple[str, ...]:
    """Tidy each name, and refuse duplicates."""
    tidied = tuple(map(tidy, names))
    seen: set[str] = set()
    for name in tidied:
        if name in seen:
            raise ValueError(
                f"`{argument}` has the duplicate name {name!r}, so it is unclear which is meant. "
                "Rename or drop one of them."
            )
        seen.add(name)
    return tidied


def is_text(labels: Any) -> bool:
    """Whether there are labels, and all of them are text."""
    return labels is not None and len(labels) > 0 and all(isinstance(item, str) for item in labels)


def are_made_up(names: Sequence[str]) -> bool:
    """Whether these are the names that unnamed control inputs get."""
    return list(names) == [f"x{i}" for i in range(len(names))]


def _fold(name: str) -> str:
    """A name without its case, and with full-width letters and the like as plain ones."""
    return unicodedata.normalize("NFKC", name).casefold()


def near_twins(names: Sequence[str]) -> list[list[str]]:
    """The groups of names that differ only by punctuation, spaces or Unicode form."""
    groups: dict[str, list[str]] = {}
    # A mark between digits, or a sign or point before them, is part of the number.
    meaningful = r"(?<=\d)[^\w](?=\d)|(?<!\w)[-.](?=\d)"
    if any(name.endswith("+") for name in names):  # as with the grades A+, A and A-
        meaningful += "|-$"
    for name in names:
        # Unicode's categories: Pd is a dash, P any punctuation, Z a space and C a control code.
        text = "".join("-" if unicodedata.category(c) == "Pd" else c for c in _fold(name))
        kept = {mark.start() for mark in re.finditer(meaningful, text)}
        bare = (
            c for k, c in enumerate(text) if k in kept or unicodedata.category(c)[0] not in "PZC"
        )
        groups.setdefault("".join(bare), []).append(name)
    return [group for key, group in groups.items() if key and len(group) > 1]


def find_names(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """The position of each name in `known`, or -1. Case counts only where it tells two apart."""
    exact = {name: position for position, name in enumerate(known)}
    folded: dict[str, int] = {}
    for name, position in exact.items():
        folded[_fold(name)] = -1 if _fold(name) in folded else position
    return np.array([exact.get(n, folded.get(_fold(n), -1)) for n in names], dtype=int)


def names_any(labels: Iterable[object], known: Sequence[str]) -> bool:
    """Whether any of a user's labels is one of the `known` names."""
    return bool((find_names([tidy(label) for label in labels], known) >= 0).any())


def locate_names(names: Sequence[str], known: Sequence[str], argument: str) -> np.ndarray:
    """Like `find_names`, but each name must match a different known one."""
    positions = find_names(names, known)
    if (positions < 0).any():
        unknown = [name for name, at in zip(names, positions, strict=True) if at < 0]
        raise ValueError(
            f"`{argument}` has the unknown name {listing(unknown)}. "
            f"Rename or drop it; the known names are {listing(known, most=40)}."
        )
    repeated = np.bincount(positions, minlength=1)[positions] > 1
    if repeated.any():
        twins = [name for name, twice in zip(names, repeated, strict=True) if twice]
        raise ValueError(
            f"`{argument}` has the duplicate names {listing(twins)}, which differ only by case. "
            "Rename or drop one of them."
        )
    return positions


def order_by_name(names: Sequence[str], wanted: Sequence[str], argument: str) -> np.ndarray:
    """Where each wanted name stands in `names`, which must hold them all and no others."""
    present = set(find_names(names, wanted))
    missing = [name for position, name in enumerate(wanted) if position not in present]
    if missing:
        raise ValueError(
            f"`{argument}` is missing {listing(missing)}; it has {listing(names)}. "
            "Add or rename them."
        )
    return np.argsort(locate_names(names, wanted, argument))


def pick(named: Any, wanted: Sequence[str], argument: str) -> list[Any]:
    """The entries of a dict, Series or DataFrame, in the order of the `wanted` names."""
    given = dict(named.items())
    entries = list(given.values())
    return [entries[i] for i in order_by_name(tidy_names(given, argument), wanted, argument)]
