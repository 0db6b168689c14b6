"""Every experiment runs from the command line, and its stored table is of today's design."""

from dataclasses import replace

import pytest

from ivqravg.simulation import stored
from ivqravg.simulation.__main__ import EXPERIMENTS, main


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_stored_experiment_has_todays_settings_and_columns(name):
    kept, design = stored(name), EXPERIMENTS[name]
    assert (kept.attrs["n_reps"], kept.attrs["seed"]) == (design.n_reps, design.seed)
    again = replace(design, cells=design.cells[:1], n_reps=3).run(n_jobs=1)
    assert list(again.columns) == list(kept.columns)


def test_the_command_runs_an_experiment(tmp_path):
    main(["dependence", "--reps", "2", "--jobs", "1", "--work", str(tmp_path)])
    table = stored("dependence", folder=tmp_path)
    assert (len(table), table.attrs["n_reps"]) == (len(stored("dependence")), 2)


def test_intervals_cover_under_dependence():
    table = stored("dependence")
    assert table["allowed"].min() >= 0.90
    assert table.query("rho == 0.8")["ignored"].max() < 0.8
