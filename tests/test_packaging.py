"""An installed copy works outside the checkout, and holds the package's every file."""

import os
import subprocess
import sys

import pytest

from tools.chapters import ROOT

# With this environment's build backend and dependencies, the tests need no network.
OFFLINE = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
USE_IT = """
import ivqravg, matplotlib.style
matplotlib.style.use("ivqravg.book")
print(ivqravg.__file__)
"""


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def files(folder):
    paths = [path.relative_to(folder) for path in (folder / "ivqravg").rglob("[!.]*.*")]
    return {path.as_posix() for path in paths if "__pycache__" not in path.parts}


def install(requirement, folder):
    """Install into a folder, check that the copy there is usable, and list its files."""
    site = folder / "site"
    output(sys.executable, "-m", "pip", "install", *OFFLINE, "--target", site, requirement)
    env = os.environ | {"PYTHONPATH": str(site)}
    assert output(sys.executable, "-c", USE_IT, cwd=folder, env=env).startswith(str(site))
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["ivqravg"]
    return files(site)


def test_wheel(tmp_path):
    output(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT)
    assert install(next(tmp_path.glob("*.whl")), tmp_path) == files(ROOT)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_git_url(tmp_path):
    committed = output("git", "ls-tree", "-r", "--name-only", "HEAD", "ivqravg", cwd=ROOT)
    assert install(f"git+{ROOT.as_uri()}", tmp_path) == set(committed.splitlines())
