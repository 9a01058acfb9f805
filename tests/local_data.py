"""The data sets that no package has, from the folder that `PYMC_IM_DATA` names."""

import os
import sys
from pathlib import Path

import pandas as pd


def data_file(name):
    """Return a file's path. Without it a test is skipped, and a benchmark stops."""
    folder = os.environ.get("PYMC_IM_DATA")
    if not folder or not Path(folder, name).exists():
        # Only pytest's own skip gets through `pytest.warns` and `pytest.raises`.
        stop = sys.modules["pytest"].skip if "pytest" in sys.modules else sys.exit
        stop(f"set PYMC_IM_DATA to a folder that holds {name}")
    return Path(folder, name)


def data_folder():
    return data_file("reference.json").parent


def table(name):
    return pd.read_csv(data_file(f"{name}.csv"))
