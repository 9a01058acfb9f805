"""The code of the README, of each page and of the notebook runs, and prints what it shows."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_im as pim

ROOT = Path(__file__).parents[1]
# Only the README's numbers are compared, so the other pages can do with fewer.
QUICK_REPLICATES = 300


def blocks(path, language="python"):
    if path.suffix == ".ipynb":
        cells = json.loads(path.read_text())["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text(), re.S | re.M)


def run(path):
    namespace = {"__name__": "__main__"}
    for block in blocks(path):
        exec(compile(block, str(path), "exec"), namespace)
    plt.close("all")
    return namespace


PAGES = [p for p in (*sorted(ROOT.glob("docs/*.md")), *ROOT.glob("examples/*.ipynb")) if blocks(p)]


@pytest.mark.slow
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_the_code_runs_without_an_im_warning(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(pim.fit_im.__kwdefaults__, "replicates", QUICK_REPLICATES)
    assert "pim" in run(path)


def test_the_readme_shows_its_real_output(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(ROOT / "README.md")
    (shown,) = blocks(ROOT / "README.md", "text")
    printed = capsys.readouterr().out
    numbers = [np.array(re.findall(r"-?\d+\.\d+", text), float) for text in (printed, shown)]
    # Another NumPy may draw other replicates, which moves an end by Monte Carlo error.
    np.testing.assert_allclose(numbers[0], numbers[1], rtol=0.08, atol=0.015)
