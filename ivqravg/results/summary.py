"""A report that prints as text, and shows as HTML in Jupyter. A user's names stay text in both."""

import html
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivqravg.inference.process import SupTest

_HYPOTHESES = {
    "no_effect": "has no effect",
    "constant": "has a constant effect",
    "dominance": "never has a negative effect",
    "exogeneity": "is exogenous",
}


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


def describe_tests(term: str, tests: dict[str, SupTest]) -> list[str]:
    """A note for each test across quantiles that applies."""
    return [
        f"Test that {term} {_HYPOTHESES[name]}: max t = {test.stat:.2f}, p = {test.p_value:.3f}."
        for name, test in tests.items()
        if not np.isnan(test.stat)
    ]


def beside_error(value: float, std_error: float) -> str:
    """Format a number to the third significant digit of its standard error."""
    decimals = 2 - int(np.floor(np.log10(std_error))) if std_error > 0 else 4
    if decimals > 8 or abs(value) >= 1e10:
        return f"{value:.3e}"
    return f"{value:z.{max(decimals, 0)}f}"


def estimates_table(tidy: pd.DataFrame, level: float) -> pd.DataFrame:
    """The numbers of a tidy table as text, rounded to suit their standard errors."""
    headings = {"estimate": "estimate"}
    if "inference_of" in tidy:
        headings["centre"] = f"{tidy['inference_of'].iloc[0]} estimate"
    headings |= {
        "std_error": "std. error",
        "lower": f"lower {100 * level:g}%",
        "upper": f"upper {100 * level:g}%",
    }
    table = pd.DataFrame(index=tidy.index)
    for name, heading in headings.items():
        table[heading] = list(map(beside_error, tidy[name], tidy["std_error"]))
    if "note" in tidy:
        table["std. error"] += np.where(tidy["note"] == "", " ", "†")
    table["p-value"] = [f"{p:.3f}" for p in tidy["p_value"]]
    return table
