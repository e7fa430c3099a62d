"""A report that reads well in a terminal and in a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, Self, TypeAlias

import pandas as pd

Section: TypeAlias = tuple[str, str | Mapping[str, Any] | pd.DataFrame]


class Summary(str):
    """Plain text that a notebook shows as HTML.

    Each section is a heading with a paragraph, a mapping of facts or a table. A table's index is
    shown only if it has a name, and its wholly missing columns are left out.
    """

    _title: str
    _sections: list[Section]

    def __new__(cls, title: str, sections: Sequence[Section]) -> Self:
        blocks = [f"{title}\n{'=' * len(title)}"]
        blocks += [f"{head}\n{'-' * len(head)}\n{_as_text(body)}" for head, body in sections]
        summary = super().__new__(cls, "\n\n".join(blocks))
        summary._title, summary._sections = title, list(sections)
        return summary

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self._title, self._sections

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        blocks = [f"<h4>{escape(head)}</h4>{_as_html(body)}" for head, body in self._sections]
        # The classes keep MathJax from reading dollar signs in the data as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<h3>{escape(self._title)}</h3>{''.join(blocks)}</div>"
        )


def _cell(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 9999.5 <= abs(value) < 1e12 else f"{value:.4g}"
    return str(value)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    return table.dropna(axis=1, how="all").astype(object).map(_cell)


def _as_text(body: Any) -> str:
    if isinstance(body, pd.DataFrame):
        return _cells(body).to_string(index=False) if len(body) else "(none)"
    if isinstance(body, Mapping):
        width = max((len(str(name)) for name in body), default=0)
        return "\n".join(f"{name!s:<{width}}  {_cell(value)}" for name, value in body.items())
    return "\n".join(textwrap.fill(line, 100) for line in body.splitlines())


def _as_html(body: Any) -> str:
    if isinstance(body, pd.DataFrame):
        return _cells(body).to_html(index=False, border=0, escape=True)
    if isinstance(body, Mapping):
        rows = (
            f"<tr><th>{escape(str(name))}</th><td>{escape(_cell(value))}</td></tr>"
            for name, value in body.items()
        )
        return f"<table>{''.join(rows)}</table>"
    return "".join(f"<p>{escape(line)}</p>" for line in body.splitlines())
