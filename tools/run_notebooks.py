"""Execute each chapter's .py source, and store the result as its .ipynb."""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jupytext
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

from tools.chapters import NOTEBOOKS, content, digest, output_faults, sources

# Notebooks run side by side, and the number of BLAS threads can move a last digit.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


class ChapterError(Exception):
    """A chapter cannot be stored, for a reason that its author can mend."""


def refuse_to_lose_edits(source):
    """Stop if the .ipynb holds cells that neither this script wrote nor the source has.

    Modification times cannot tell, since git sets them, so the .ipynb carries a digest.
    """
    path = source.with_suffix(".ipynb")
    if not path.exists():
        return
    stored = nbformat.read(path, as_version=4)
    edited = digest(content(stored)) != stored.metadata.get("source_digest")
    if edited and content(stored) != content(jupytext.read(source)):
        raise ChapterError(
            f"{path.name} has edits that {source.name} lacks.\n"
            f"  Keep them:    jupytext --to py:percent notebooks/{path.name}\n"
            f"  Discard them: python -m tools.run_notebooks --force {source.stem}"
        )


def execute(source):
    """Run a source, leaving out of the result whatever would change from run to run."""
    notebook = jupytext.read(source)
    seen = Counter()
    for cell in notebook.cells:
        seen[cell.source] += 1
        cell.id = digest([cell.source, seen[cell.source]])
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as private:
        if os.name == "posix":  # socket files, as kernels that start together can pick one port
            client.config.KernelManager.update(transport="ipc", ip=f"{private}/kernel")
        client.execute(cwd=source.parent, env=os.environ | ONE_THREAD)
    if faults := output_faults(notebook):
        raise ChapterError("\n".join(faults))
    notebook.metadata.language_info.pop("version", None)
    notebook.metadata.source_digest = digest(content(notebook))
    return notebook


def run(source, folder, force=False):
    """Write one executed chapter into a folder, and say whether that worked."""
    start = time.perf_counter()
    try:
        if not force:
            refuse_to_lose_edits(source)
        nbformat.write(execute(source), folder / f"{source.stem}.ipynb")
    except (ChapterError, CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"{source.stem} FAILED\n{error}", file=sys.stderr)
        return False
    print(f"{source.stem:<28}{time.perf_counter() - start:6.1f} s", flush=True)
    return True


def run_all(chapters, folder, force=False):
    """Run every chapter, two at a time, and only then exit if any failed."""
    with ThreadPoolExecutor(max_workers=2) as pool:
        passed = list(pool.map(lambda source: run(source, folder, force), chapters))
    if not all(passed):
        sys.exit(f"{passed.count(False)} of {len(passed)} notebooks failed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="chapters such as 04 (default: all)")
    parser.add_argument("--force", action="store_true", help="discard edits made in the .ipynb")
    args = parser.parse_args()
    run_all(sources(args.names), NOTEBOOKS, args.force)
