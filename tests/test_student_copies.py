"""Student copies lose the solutions and nothing else."""

import nbformat
import papermill
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tools.chapters import output_text
from tools.plain_markdown import plain
from tools.student_copies import student_copy

EXERCISE = "```{exercise} Explore: doubling\n:label: ex-double\n\nFind $2s$.\n```"
START = "```{solution-start} ex-double\n:class: dropdown\n```"
END = "```{solution-end}\n```"


def chapter(*cells):
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return new_notebook(
        cells=[new_markdown_cell(cell) if isinstance(cell, str) else cell for cell in cells],
        metadata={"kernelspec": kernel, "language_info": {"name": "python"}, "jupytext": {}},
    )


@pytest.fixture
def copy():
    original = chapter(
        new_code_cell("seed = 0", metadata={"tags": ["parameters"]}),
        f"{EXERCISE}\n\n{START}\n\nA secret hint.",
        new_code_cell("secret = 2 * seed", outputs=[new_output("stream", text="secret")]),
        f"A secret remark.\n\n{END}\n\nAfter {{ref}}`ex-double`.",
        new_code_cell("print(seed)"),
    )
    return student_copy(original, 4)


def test_an_empty_cell_replaces_the_solution(copy):
    assert [cell.source for cell in copy.cells] == [
        "seed = 0",
        "### Exercise 4.1. Explore: doubling\n\nFind $2s$.",
        "",
        "After Exercise 4.1.",
        "print(seed)",
    ]
    assert "secret" not in nbformat.writes(copy)
    assert "jupytext" not in copy.metadata


def test_papermill_sets_the_seed(copy, tmp_path):
    nbformat.write(copy, tmp_path / "copy.ipynb")
    ran = papermill.execute_notebook(tmp_path / "copy.ipynb", None, {"seed": 7}, progress_bar=False)
    assert output_text(ran.cells[-1]) == "7\n"


def test_a_solution_in_one_block_goes_too():
    copy = student_copy(chapter(EXERCISE, "```{solution} ex-double\nA secret.\n```"), 1)
    assert "secret" not in nbformat.writes(copy)
    assert copy.cells[-1].cell_type == "code"


@pytest.mark.parametrize("markers", [[START], [END], [START, START, END]])
def test_unmatched_markers_are_refused(markers):
    with pytest.raises(ValueError, match="solution-end"):
        student_copy(chapter(EXERCISE, *markers), 1)


@pytest.mark.parametrize(
    ("myst", "markdown"),
    [
        ("{cite:t}`liu2024` {cite:p}`liu2024`", "Liu (2024) (Liu 2024)"),
        ("(sec-a)=\n## A\nSee {doc}`this page <../book/api>`.", "## A\nSee this page."),
        ("```{math}\n:label: eq-a\nx^2\n```", "$$\nx^2\n$$"),
        ("````{prf:lemma} A\n:::{hint}\nB\n:::\n````", "**Lemma.** A\n\n**Hint.**\n\nB"),
        ("```python\nx = {}\n```", "```python\nx = {}\n```"),
    ],
)
def test_markup_becomes_plain(myst, markdown):
    assert plain(myst, {}) == markdown
