"""The experiments show what the paper says they do. Sweeps are thinned to keep this quick."""

import re

import numpy as np
import pytest
from matplotlib.image import imread

from cbf_safety_filter.tools.cli import main
from cbf_safety_filter.tools.paper import energy, kinematic, rates


def column(outcome, heading):
    index = outcome.table[0].index(heading)
    return np.array([float(row[index]) for row in outcome.table[1:]])


def test_the_kinematic_barrier_is_safe_only_below_a_threshold(tmp_path):
    outcome = kinematic.run((1.0, 6.0, 8.0))
    clearance = column(outcome, "Least clearance, mm")
    assert clearance[0] > clearance[1] > 0 > clearance[2]
    assert 6.0 < float(re.search(r"alpha = ([\d.]+)", outcome.finding)[1]) < 8.0
    outcome.figure.savefig(tmp_path / "figure.png")


def test_no_threshold_is_claimed_without_both_outcomes():
    assert "all safe or all unsafe" in kinematic.run((1.0,)).finding


def test_the_energy_barrier_is_safe_and_gets_faster_and_closer(tmp_path):
    outcome = energy.run((100.0, 300.0, 3000.0))
    assert column(outcome, "Least clearance, mm").min() > 0
    for heading in ("Least clearance, mm", "Mean error, mm", "Arrival, s"):
        assert np.all(np.diff(column(outcome, heading)) < 0)
    assert "3 of 3" in outcome.finding
    outcome.figure.savefig(tmp_path / "figure.png")


def test_only_the_sampled_law_is_safe_at_real_rates(tmp_path):
    outcome = rates.run((100.0, 500.0))
    printed, sampled = column(outcome, "Least clearance, mm").reshape(2, 2)
    assert printed.max() < 0 < sampled.min()
    assert outcome.finding == (
        "The printed law enters the sphere at 100, 500 Hz. "
        "The sampled law enters the sphere at none of these rates."
    )
    outcome.figure.savefig(tmp_path / "figure.png")


def test_the_command_writes_the_cart_poles_table_and_figure(tmp_path, capsys):
    folder = tmp_path / "new folder"
    assert main(["paper", "--experiment", "3", "--output", str(folder)]) == 0
    assert sorted(path.name for path in folder.iterdir()) == ["experiment_3.png", "results.md"]
    assert imread(folder / "experiment_3.png").std() > 0.01
    for text in (capsys.readouterr().out, (folder / "results.md").read_text()):
        assert re.search(r"none \| +falls", text)
        leans = [float(lean) for lean in re.findall(r"Hz \| +([\d.]+)", text)]
        assert len(leans) == 3
        assert 20 < min(leans) <= max(leans) <= 30


def test_an_unknown_experiment_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["paper", "--experiment", "5"])
    assert "invalid choice" in capsys.readouterr().err


def test_an_unusable_folder_is_refused_before_any_run(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["paper", "--output", str(tmp_path / "file")]) == 1
    output = capsys.readouterr()
    assert (output.out, "file" in output.err) == ("", True)
