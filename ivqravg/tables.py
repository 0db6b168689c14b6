"""Tables as text, HTML, LaTeX and CSV. A user's names stay text in each of them."""

import html
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivqravg.estimators import check_count

PathLike = str | os.PathLike[str]

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}  # would be read as part of \\
)


class Summary(str):
    """A result's report: plain text in a terminal, and a table in Jupyter."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(title: str, table: pd.DataFrame, notes: Sequence[str]) -> Summary:
    text = table.to_string(col_space=10)
    rule = "-" * max(len(title), *map(len, text.splitlines()))
    wrapped = [textwrap.fill(note, max(len(rule), 72), subsequent_indent="  ") for note in notes]
    summary = Summary("\n".join([title, rule, text, rule, *wrapped]))
    with pd.option_context("display.max_colwidth", None):
        body = table.to_html(border=0)
    items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
    # The classes stop MathJax from reading a dollar sign in a name as mathematics.
    summary._html = (
        '<div class="ivqravg-summary tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{html.escape(title)}</strong></p>{body}<ul>{items}</ul></div>"
    )
    return summary


def beside_error(value: float, std_error: float) -> str:
    """Format a number to the third significant digit of its standard error."""
    decimals = 2 - int(np.floor(np.log10(std_error))) if std_error > 0 else 4
    if decimals > 8 or abs(value) >= 1e10:
        return f"{value:.3e}"
    return f"{value:z.{max(decimals, 0)}f}"


def _flat(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Give a table one header row, and move its row labels into columns unless they only count."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise ValueError("table must be a DataFrame or a Series, such as a result's tidy().")
    table = pd.DataFrame(table)
    if table.columns.nlevels > 1:
        table = table.set_axis([" ".join(map(str, name)).strip() for name in table.columns], axis=1)
    if table.index.names == [None] and pd.api.types.is_integer_dtype(table.index):
        return table
    names = [name or "" for name in table.index.names]
    return table.reset_index(names=names, allow_duplicates=True)


def _write(text: str, path: PathLike | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="\n")
    return text


def to_latex(table: pd.DataFrame | pd.Series, path: PathLike | None = None, digits: int = 4) -> str:
    r"""Return a DataFrame as a LaTeX ``tabular`` for the booktabs package; write it if asked.

    Parameters
    ----------
    table : DataFrame or Series
        Such as the table of ``compare`` or ``tidy``.
    path : str or Path, optional
        A file to write as well.
    digits : int
        Significant digits.

    Examples
    --------
    >>> print(to_latex(pd.DataFrame({"avg_qr": [-0.5]}, index=["R&D"])))
    \begin{tabular}{lr}
    \toprule
     & avg\_qr \\
    \midrule
    R\&D & $-0.5$ \\
    \bottomrule
    \end{tabular}
    """

    def cell(value: Any) -> str:
        if not isinstance(value, float | np.floating):
            return str(value).translate(_LATEX)
        if np.isnan(value := float(value)):
            return ""
        text = f"{value:z.0f}" if 10**digits <= abs(value) < 1e10 else f"{value:z.{digits}g}"
        mantissa, _, power = text.replace("inf", r"\infty").partition("e")
        return f"${mantissa} \\times 10^{{{int(power)}}}$" if power else f"${mantissa}$"

    check_count("digits", digits, 1)
    flat = _flat(table)
    align = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in flat.dtypes)
    header, *rows = (
        " & ".join(map(cell, row)) + r" \\" for row in (flat.columns, *flat.itertuples(index=False))
    )
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", header, r"\midrule", *rows]
    return _write("\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""]), path)


def to_csv(table: pd.DataFrame | pd.Series, path: PathLike | None = None) -> str:
    """Return a DataFrame as CSV at full precision; write it if asked.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    table : DataFrame or Series
        Such as the table of ``compare`` or ``tidy``.
    path : str or Path, optional
        A file to write as well.

    Examples
    --------
    >>> print(to_csv(pd.DataFrame({"term": ["=1+1"], "estimate": [-0.5]})))
    term,estimate
    '=1+1,-0.5
    """

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if risky else value

    flat = _flat(table).map(inert).rename(columns=inert)
    return _write(flat.to_csv(index=False, lineterminator="\n"), path)
