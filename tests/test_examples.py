"""Each example runs at a small size and draws its figure."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from local_data import data_folder

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(p.stem for p in FOLDER.glob("*.py") if "= options()" in p.read_text())
ON_PUBLISHED_DATA = {
    "paper_03_logistic": "14.60",
    "paper_09_gamma_mean": "113.45",
    "paper_11_censored": "-4.205",
}


def run(name, folder, monkeypatch, capsys, *arguments):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--small", "--output", str(folder), *arguments])
    runpy.run_path(FOLDER / f"{name}.py", run_name="__main__")
    plt.close("all")
    assert plt.imread(folder / f"{name}.png")[..., :3].std() > 0.05
    return capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_example(name, tmp_path, monkeypatch, capsys):
    printed = run(name, tmp_path, monkeypatch, capsys)
    assert ("design is simulated" in printed) == (name in (*ON_PUBLISHED_DATA, "paper_05_poisson"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_PUBLISHED_DATA)
def test_example_on_its_published_data(name, tmp_path, monkeypatch, capsys):
    printed = run(name, tmp_path, monkeypatch, capsys, "--data", str(data_folder()))
    assert ON_PUBLISHED_DATA[name] in printed and "simulated" not in printed
