"""Write copies of the notebooks with an empty cell in place of each solution."""

import argparse
from copy import deepcopy
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from tools.chapters import NOTEBOOKS, ROOT, sources
from tools.plain_markdown import DIRECTIVE, label, plain


def directives(cells, *names):
    texts = [cell.source for cell in cells if cell.cell_type == "markdown"]
    return [match for text in texts for match in DIRECTIVE.finditer(text) if match["name"] in names]


def pieces(cells):
    """Yield cells, cut at the solution markers, with each marker's name where it stood."""
    for cell in cells:
        if cell.cell_type != "markdown":
            yield deepcopy(cell)
            continue
        start = 0
        for marker in directives([cell], "solution", "solution-start", "solution-end"):
            yield new_markdown_cell(cell.source[start : marker.start()])
            yield marker["name"]
            start = marker.end()
        yield new_markdown_cell(cell.source[start:])


def without_solutions(cells):
    kept, inside = [], False
    for piece in pieces(cells):
        if not isinstance(piece, str):
            kept += [] if inside else [piece]
        elif inside != (piece == "solution-end"):
            raise ValueError("Each {solution-start} needs one {solution-end} before the next.")
        else:
            inside = piece == "solution-start"
            kept += [] if inside else [new_code_cell(metadata={"tags": ["answer"]})]
    if inside:
        raise ValueError("The last {solution-start} has no {solution-end}.")
    return kept


def student_copy(notebook, chapter):
    exercises = directives(notebook.cells, "exercise", "exercise-start")
    numbers = {label(match): f"{chapter}.{i}" for i, match in enumerate(exercises, 1)}
    cells = []
    for cell in without_solutions(notebook.cells):
        if cell.cell_type == "markdown":
            cell.source = plain(cell.source, numbers)
        if cell.source or cell.cell_type == "code":
            cells.append(cell)
        # Jupyter does not show a caption that is kept in a cell's metadata.
        if figure := cell.metadata.get("mystnb", {}).get("figure"):
            name = f" `{figure['name']}`" if "name" in figure else ""
            cells.append(new_markdown_cell(f"*Figure*{name}: {plain(figure['caption'], numbers)}"))
    for i, cell in enumerate(cells):
        cell.id = f"cell-{i}"
    # The Jupytext pairing stays behind: a student has one file.
    metadata = {key: notebook.metadata[key] for key in ("kernelspec", "language_info")}
    return new_notebook(cells=cells, metadata=metadata)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="chapters such as 04 (default: all)")
    parser.add_argument("--out", type=Path, default=ROOT / "student", help="default: student/")
    args = parser.parse_args()
    if args.out.resolve() == NOTEBOOKS:
        parser.error("--out notebooks would overwrite the originals")
    args.out.mkdir(parents=True, exist_ok=True)
    for source in sources(args.names):
        stored = source.with_suffix(".ipynb")
        copy = student_copy(nbformat.read(stored, as_version=4), int(source.stem[:2]))
        nbformat.write(copy, args.out / stored.name)
        print(args.out / stored.name)


if __name__ == "__main__":
    main()
