"""The one way in which our objects show themselves in a notebook.

A card takes plain text only and escapes all of it, so no caller can let a user's name through as
markup. It sets no colour for text or background, and so suits any theme.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

#: The rows of a table, and the characters of an entry, that fit on a card. Chosen by hand.
MOST_ROWS = 12
_LONGEST = 120
_GREY = "#8888"
_GREEN = "#2e8540"
_RED = "#d1493f"
_ENTRY = "padding:0.15em 0.9em 0.15em 0;text-align:left;vertical-align:top;border:0"
# Without these classes, a notebook would typeset what stands between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


class Listed(NamedTuple):
    """A table of text. `total` counts its rows, if there are more than those given."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: int | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, corner: str = "") -> "Listed":
        """All the rows of a frame, each after its label."""
        rows = [[str(item) for item in row] for row in frame.itertuples()]
        return cls([corner, *map(str, frame.columns)], rows)


class Note(NamedTuple):
    """A paragraph, in which backticks mark code, after an optional bold `lead`."""

    text: str
    lead: str = ""
    small: bool = False


#: A mapping is a list of facts, by what each is about. None is left out.
type Block = Listed | Note | Mapping[str, str] | None


def card(title: str, summary: str, blocks: Iterable[Block], *, ok: bool | None = None) -> str:
    """HTML for a bold `title`, a `summary` on its line, and the blocks. `ok` colours its edge."""
    edge = _GREY
    if ok is not None:
        edge = _GREEN if ok else _RED
    style = f"border-left:4px solid {edge};padding-left:0.8em;max-width:60em;overflow-wrap:anywhere"
    body = "".join(_block(block) for block in blocks if block)
    return (
        f'<div class="{_NO_MATHS}" style="{style}">'
        f"<div><b>{escape(title)}</b> {escape(summary)}</div>{body}</div>"
    )


def _block(block: Listed | Note | Mapping[str, str]) -> str:
    if isinstance(block, Note):
        text = re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(block.text, quote=False))
        if block.lead:
            text = f"<b><code>{escape(block.lead)}</code></b> {text}"
        inner = f"<small>{text}</small>" if block.small else text
    elif isinstance(block, Listed):
        inner = _table(block)
    else:
        inner = "".join(
            f'<div><span style="opacity:0.7">{escape(key)}:</span> {escape(value)}</div>'
            for key, value in block.items()
        )
    # A table that is too wide for a phone scrolls by itself, and leaves the page still.
    return f'<div style="margin-top:0.5em;overflow-x:auto">{inner}</div>'


def _table(table: Listed) -> str:
    def row(items: Sequence[str], tag: str, style: str = "") -> str:
        entries = (f'<{tag} style="{_ENTRY}{style}">{escape(short(i))}</{tag}>' for i in items)
        return f'<tr style="background:none">{"".join(entries)}</tr>'

    body = "".join(row(items, "td") for items in table.rows)
    if table.total is not None and table.total > len(table.rows):
        body += row([f"and {table.total - len(table.rows)} more"], "td", ";opacity:0.7")
    head = row(table.header, "th", f";border-bottom:1px solid {_GREY}")
    style = "border-collapse:collapse;margin:0;width:auto;table-layout:auto;overflow-wrap:normal"
    style += ";color:inherit;font-size:inherit"
    return f'<table style="{style}"><thead>{head}</thead><tbody>{body}</tbody></table>'


def short(text: str) -> str:
    """Cut a text that would swamp its card."""
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"
