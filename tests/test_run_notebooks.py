"""The script that writes the stored notebooks loses no edit and stores no noise."""

import nbformat
import pytest

from tools.run_notebooks import ChapterError, refuse_to_lose_edits, run


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "01_example.py"
    path.write_text("# %%\nprint(1)\n")
    return path


def test_a_second_run_changes_no_byte(source):
    assert run(source, source.parent)
    first = source.with_suffix(".ipynb").read_bytes()
    assert run(source, source.parent)
    assert source.with_suffix(".ipynb").read_bytes() == first


def test_only_an_edit_that_the_source_lacks_stops_a_run(source):
    stored = source.with_suffix(".ipynb")
    assert run(source, source.parent)
    source.write_text("# %%\nprint(2)\n")
    refuse_to_lose_edits(source)

    notebook = nbformat.read(stored, as_version=4)
    notebook.cells[0].source = "print(3)"
    nbformat.write(notebook, stored)
    with pytest.raises(ChapterError, match="has edits"):
        refuse_to_lose_edits(source)
    assert not run(source, source.parent)
    assert "print(3)" in stored.read_text()

    source.write_text("# %%\nprint(3)\n")
    refuse_to_lose_edits(source)


def test_stderr_and_local_paths_are_refused(source, capsys):
    source.write_text("# %%\nimport sys\nprint(sys.executable)\nprint('oh', file=sys.stderr)\n")
    assert not run(source, source.parent)
    message = capsys.readouterr().err
    assert "wrote to stderr" in message
    assert "shows a local path" in message
    assert not source.with_suffix(".ipynb").exists()
