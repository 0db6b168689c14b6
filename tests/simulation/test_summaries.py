"""The stored studies: they are what the code produces, and the command that writes them works."""

import json

import pytest
from pandas.testing import assert_frame_equal

from ivqravg.simulation import simulate, stored, study
from ivqravg.simulation.__main__ import main
from ivqravg.simulation.studies import STUDIES


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_study_is_complete_and_has_its_settings(name):
    table, settings = stored(name), study(name)
    designs, taus = settings.pop("designs"), list(settings.pop("taus"))
    assert table.attrs["taus"] == taus
    for key, value in settings.items():
        assert table.attrs[key] == (list(value) if key == "methods" else value)
    assert len(table) == len(designs) * len(taus) * len(table.attrs["methods"])
    assert table[["rrmse", "relative", "relative_se"]].notna().all(axis=None)
    assert table["failed"].sum() == table.attrs["failed_fits"]


def test_a_stored_design_is_recomputed_from_its_seed():
    design, tau = 7, 0.3
    settings = study("model1", taus=tau)
    settings["designs"] = settings["designs"][design - 1]
    again = simulate(**settings, n_jobs=1, progress=False).summary().set_index("method")
    kept = stored("model1").query("design == @design and tau == @tau").set_index("method")
    # On another processor, rounding can send a search to a neighbouring minimum.
    assert ((again["rrmse"] - kept["rrmse"]).abs() <= 0.1 * kept["rrmse_se"]).all()
    assert again.loc["2sls", "rrmse"] == pytest.approx(kept.loc["2sls", "rrmse"], rel=1e-5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs")
    main(["worst_cells", "--reps", "3", "--seed", "5", "--jobs", "1", "--work", str(path)])
    return path


def test_the_command_writes_tables_that_read_back(folder):
    run = simulate(**study("worst_cells", n_reps=3, seed=5), n_jobs=1, progress=False)
    for table in ("summary", "weights"):
        found, wanted = stored("worst_cells", table, folder), getattr(run, table)()
        assert_frame_equal(found, wanted, check_dtype=False, rtol=1e-5)
    assert (found.attrs["seed"], found.attrs["format_version"]) == (5, 1)


@pytest.mark.parametrize(
    ("arguments", "cause"), [(["model4"], "model4"), (["worst_cells"], "other settings: seed")]
)
def test_the_command_explains_its_errors(folder, capsys, arguments, cause):
    with pytest.raises(SystemExit):
        main([*arguments, "--work", str(folder)])
    assert cause in capsys.readouterr().err


def test_unknown_studies_tables_and_formats_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no study named 'model4'"):
        stored("model4")
    with pytest.raises(ValueError, match="table must be one of"):
        stored("model1", "coverage")
    (tmp_path / "model1.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        stored("model1", folder=tmp_path)
