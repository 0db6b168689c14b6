"""Tables as text, HTML, LaTeX and CSV. A user's names stay text in each of them."""

import html
import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivqravg.arguments import LEVEL, check_count

PathLike = str | os.PathLike[str]

# pdflatex has no text form of these characters.
_MATHS = """α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ι iota
κ kappa λ lambda μ mu ν nu ξ xi π pi ρ rho σ sigma ς varsigma τ tau υ upsilon φ varphi ϕ phi χ chi
ψ psi ω omega Γ Gamma Δ Delta ∆ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi
Ω Omega ≥ geq ≤ leq ≠ neq ≈ approx ∞ infty ∈ in ∑ sum √ surd ∂ partial → to ′ prime""".split()  # noqa: SIM905
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {symbol: f"$\\{name}$" for symbol, name in zip(_MATHS[::2], _MATHS[1::2], strict=True)}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο−", [*"ABEZHIKMNOPTXo", "$-$"], strict=True))
    | {digit: f"$_{value}$" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}  # would be read as part of \\
)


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
            return _latex(str(value))
        if np.isnan(value := float(value)):
            return ""
        text = f"{value:z.0f}" if 10**digits <= abs(value) < 1e10 else f"{value:z.{digits}g}"
        return _latex_maths(text)

    check_count("digits", digits, 1)
    flat = _flat(table)
    align = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in flat.dtypes)
    every = flat.columns, *flat.itertuples(index=False)
    header, *rows = (_latex_row(list(map(cell, row))) for row in every)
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


class Exportable:
    """Gives a class with a tidy table the methods that write it."""

    def tidy(self, level: float = LEVEL) -> pd.DataFrame:
        raise NotImplementedError

    def to_latex(self, path: PathLike | None = None) -> str:
        """Return the tidy table as LaTeX; write it if given a path.

        Parameters
        ----------
        path : str or Path, optional
            A file to write as well.
        """
        return to_latex(self.tidy(), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Return the tidy table as CSV; write it if given a path.

        Parameters
        ----------
        path : str or Path, optional
            A file to write as well.
        """
        return to_csv(self.tidy(), path)


class Cell(NamedTuple):
    value: float | str
    text: str  # the value, rounded
    stars: str = ""  # or any other mark


class Row(NamedTuple):
    label: str
    cells: Sequence[Cell | None]
    statistic: str = ""  # in a term's rows, which of its numbers this is
    stub: str | None = None  # what is printed at the left, if not the label
    only: str = ""  # "print" or "csv", if the other lacks this row

    @property
    def shown_label(self) -> str:
        return self.label if self.stub is None else self.stub


class Heading(NamedTuple):
    label: str
    cells: Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Estimates side by side. It prints as text, and shows as HTML in Jupyter.

    Each method returns the table in one format, and also writes it if given a ``path``.
    """

    _headings: Sequence[Heading]  # the last one numbers the columns
    _blocks: Sequence[Sequence[Row]]  # the estimates, then the facts about each fit
    _notes: Sequence[str]

    def to_text(self, path: PathLike | None = None) -> str:
        """Return plain text.

        Parameters
        ----------
        path : str or Path, optional
            A file to write as well.
        """
        head, *body = self._aligned()
        rule = "-" * len(head[0])
        lines = [line.rstrip() for block in (head, *body) for line in (rule, *block)]
        return _write("\n".join([*lines, rule, *self._note_lines(72), ""]), path)

    def to_html(self, path: PathLike | None = None) -> str:
        """Return HTML, which a word processor can open too.

        Parameters
        ----------
        path : str or Path, optional
            A file to write as well.
        """
        cell = "padding: 0.1em 0.9em; border: 0; background: none; text-align:"
        left, middle = f'style="{cell} left; font-weight: normal"', f'style="{cell} center"'
        lines = ['<table style="border-collapse: collapse; border-block: 2px solid">', "<thead>"]
        for heading, spans in zip(self._headings, self._spans(), strict=True):
            cells = [f'<th colspan="{n}" {middle}>{_html(text)}</th>' for text, n in spans]
            lines.append(f"<tr><td {left}>{_html(heading.label)}</td>{''.join(cells)}</tr>")
        lines.append("</thead>")
        for block in self._printed():
            lines.append('<tbody style="border-top: 1px solid">')
            for row in block:
                stub = _html(row.shown_label).replace("  ", "&emsp;")
                cells = [f"<td {middle}>{_html_cell(cell)}</td>" for cell in row.cells]
                lines.append(f'<tr><th scope="row" {left}>{stub}</th>{"".join(cells)}</tr>')
            lines.append("</tbody>")
        lines += ["</table>", f"<p><small>{'<br>'.join(map(_html, self._notes))}</small></p>"]
        # The classes stop MathJax from reading a dollar sign in a name as mathematics.
        opening = '<div class="ivqravg-table tex2jax_ignore mathjax_ignore">'
        return _write("\n".join([opening, *lines, "</div>", ""]), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """Return a ``tabular`` for the booktabs package, with the notes in its last rows.

        Parameters
        ----------
        path : str or Path, optional
            A file to write as well.
        """
        count = len(self._headings[0].cells)
        column = r"c@{\hspace{1.8em}}" if self._star_width() else "c"  # the stars hang in that gap
        lines = [rf"\begin{{tabular}}{{l{column * count}}}", r"\toprule"]
        for heading, spans in zip(self._headings, self._spans(), strict=True):
            cells, rules, first = [], [], 2
            for text, n in spans:
                if n > 1:
                    cells.append(rf"\multicolumn{{{n}}}{{{column}}}{{{_latex(text)}}}")
                    rules.append(rf"\cmidrule(lr){{{first}-{first + n - 1}}}")
                else:
                    cells.append(_latex(text))
                first += n
            lines += [_latex_row([_latex(heading.label), *cells]), *rules]
        for block in self._printed():
            lines.append(r"\midrule")
            for row in block:
                stub = _latex(row.shown_label).replace("  ", r"\quad ")
                lines.append(_latex_row([stub, *map(_latex_cell, row.cells)]))
        lines.append(r"\bottomrule")
        for note in self._note_lines(48):
            small = rf"\footnotesize {_latex(note)}"
            lines.append(_latex_row([rf"\multicolumn{{{count + 1}}}{{l}}{{{small}}}"]))
        return _write("\n".join([*lines, r"\end{tabular}", ""]), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Return CSV at full precision, with rows of p-values in place of brackets and stars.

        A spreadsheet would read a number in brackets as negative.

        Parameters
        ----------
        path : str or Path, optional
            A file to write as well.
        """
        count = len(self._headings[0].cells)
        lines: list[list[object]] = [[label, "", *cells] for label, cells in self._headings[:-1]]
        for row in (row for block in self._blocks for row in block if row.only != "print"):
            lines.append([row.label, row.statistic, *(c.value if c else "" for c in row.cells)])
        lines += [["Note", note, *[""] * count] for note in self._notes]
        columns = ["label", "statistic", *range(1, count + 1)]
        return to_csv(pd.DataFrame(lines, columns=columns, dtype=object), path)

    def _printed(self) -> list[list[Row]]:
        return [[row for row in block if row.only != "csv"] for block in self._blocks]

    def _star_width(self) -> int:
        return max(len(cell.stars) for row in self._blocks[0] for cell in row.cells if cell)

    def _spans(self) -> Iterator[list[tuple[str, int]]]:
        """Join equal neighbours in each heading, unless a heading above has parted them."""
        for depth in range(1, len(self._headings) + 1):
            columns = zip(*(heading.cells for heading in self._headings[:depth]), strict=True)
            yield [(texts[-1], len(list(run))) for texts, run in groupby(columns)]

    def _aligned(self) -> list[list[str]]:
        """The lines of the heading and of each block, all of one length."""
        margin = max(self._star_width(), 1)

        def padded(text: str, stars: str = "") -> str:
            """Stars and closing brackets hang to the right of the last digit."""
            number = text[:-1] if text.endswith((")", "]")) else text
            return number + (text[len(number) :] + stars).ljust(margin)

        blocks = [[[label, *map(padded, cells)] for label, cells in self._headings]]
        for block in self._printed():
            blocks.append([])
            for row in block:
                cells = [padded(cell.text, cell.stars) if cell else "" for cell in row.cells]
                blocks[-1].append([row.shown_label, *cells])
        columns = zip(*(line for block in blocks for line in block), strict=True)
        left, *widths = (max(map(len, column)) + 2 for column in columns)
        return [
            [stub.ljust(left) + "".join(map(str.rjust, cells, widths)) for stub, *cells in block]
            for block in blocks
        ]

    def _note_lines(self, least_width: int) -> list[str]:
        width = max(len(self._aligned()[0][0]), least_width)
        return [line for note in self._notes for line in textwrap.wrap(note, width)]

    def __repr__(self) -> str:
        return self.to_text().rstrip()

    def _repr_html_(self) -> str:
        return self.to_html()


def _html(text: str) -> str:
    """Escape accents too, since a fragment of HTML cannot state its encoding."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _html_cell(cell: Cell | None) -> str:
    if cell is None:
        return ""
    # With no width of their own, the stars leave the number above its standard error.
    stars = f'<span style="display: inline-block; width: 0">{_html(cell.stars)}</span>'
    return _html(cell.text) + (stars if cell.stars else "")


def _latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


def _latex_cell(cell: Cell | None) -> str:
    if cell is None:
        return ""
    if isinstance(cell.value, str):
        return _latex(cell.text)
    text, stars = _latex_maths(cell.text), cell.stars.replace("†", r"\dagger")
    return rf"{text}\rlap{{$^{{{stars}}}$}}" if stars else text


def _latex_maths(numbers: str) -> str:
    numbers = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", numbers)
    return "$" + re.sub(r",(?=\d)", "{,}", numbers).replace("inf", r"\infty") + "$"


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
