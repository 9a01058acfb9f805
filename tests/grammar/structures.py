"""Linear predictors, their inputs in every form, and inputs that must be refused."""

import numpy as np
import pandas as pd
import polars
import pymc as pm
import xarray as xr

COLUMNS = ["dose", "age", "mass"]
LEVELS = ["west", "east", "north"]
GROUPS = list("hgfedcba")


class Single:
    """`predictor` serves PyMC and NumPy alike. `forms` holds ways to give the same new rows."""

    coords = {}
    truth = {"a": 1.0}
    dims = {}
    gaps = 0

    def inputs(self, count, rng):
        return {}

    def predictor(self, point, inputs):
        return point["a"]

    def latents(self, rng):
        return {}

    def forms(self, inputs, rng):
        return {}

    def faults(self, inputs):
        return {}


class Line(Single):
    """Its input is whole and large, so that a square overflows in 32 bits."""

    truth = {"a": 0.8, "b": 0.5}

    def inputs(self, count, rng):
        reach = 40_000 if count > 10 else 48_000
        return {"x": rng.permutation(np.linspace(1000, reach, count).astype(int))}

    def predictor(self, point, inputs):
        return point["a"] + point["b"] * inputs["x"] ** 2 / 1.6e9

    def forms(self, inputs, rng):
        x = inputs["x"]
        return {
            "list": {"x": x.tolist()},
            "floats": {"x": x.astype(float)},
            "nullable": {"x": pd.Series(x, rng.permutation(len(x)) + 7, "Int64")},
            "pandas": pd.DataFrame({"note": "new", "x": x}),
            "polars": polars.DataFrame({"x": x}),
            "xarray": xr.Dataset({"x": ("row", x)}),
        }

    def faults(self, inputs):
        return {
            "date": ({"x": pd.date_range("2020", periods=2)}, "x"),
            "infinity": ({"x": [1.0, np.inf]}, "x"),
            "gap": ({"x": polars.Series([1.0, None])}, "x"),
            "text": ({"x": ["a", "b"]}, "x"),
        }


class Gaps(Line):
    gaps = 4


class Columns(Single):
    coords = {"column": COLUMNS}
    truth = {"a": 1.0, "b": np.array([0.5, -0.3, 0.0])}
    dims = {"b": ["column"], "x": ["row", "column"]}

    def inputs(self, count, rng):
        return {"x": rng.uniform(-1, 1, (count, 3))}

    def predictor(self, point, inputs):
        return point["a"] + inputs["x"] @ point["b"]

    def forms(self, inputs, rng):
        table = pd.DataFrame(inputs["x"], columns=COLUMNS)[COLUMNS[1:] + COLUMNS[:1]]
        turned = xr.DataArray(table.T.to_numpy(), {"column": list(table)}, ["column", "row"])
        return {
            "array": inputs,
            "pandas": {"x": table},
            "polars": {"x": polars.DataFrame(table.to_dict("list"))},
            "xarray": {"x": turned},
        }

    def faults(self, inputs):
        table = pd.DataFrame(inputs["x"], columns=COLUMNS)
        return {
            "missing column": ({"x": table[COLUMNS[:2]]}, "mass"),
            "extra column": ({"x": table.assign(colour=1.0)}, "colour"),
            "renamed column": ({"x": table.rename(columns={"age": "years"})}, "years"),
        }


class Levels(Single):
    names = LEVELS
    coords = {"level": LEVELS}
    truth = {"a": np.array([0.6, 1.0, 1.4])}
    dims = {"a": ["level"]}

    def inputs(self, count, rng):
        return {"g": rng.permutation(np.arange(count) % len(self.names))}

    def predictor(self, point, inputs):
        return point["a"][inputs["g"]]

    def forms(self, inputs, rng):
        names = np.array(self.names)[inputs["g"]].tolist()
        return {
            "codes": inputs,
            "names": {"g": names},
            "pandas": {"g": pd.Series(names, dtype="category")},
            "polars": {"g": polars.Series(names, dtype=polars.Categorical)},
        }

    def faults(self, inputs):
        return {
            "unseen level": ({"g": ["south"]}, "south"),
            "code of -1": ({"g": [0, -1]}, "-1"),
            "code too large": ({"g": [len(self.names)]}, "g"),
        }


class Groups(Levels):
    names = GROUPS
    coords = {"level": GROUPS}
    truth = {"a": 1.0, "spread": 0.4}
    dims = {}

    def predictor(self, point, inputs):
        z = point["z"] if "z" in point else pm.Normal("z", dims="level")
        return point["a"] + (point["spread"] * z)[inputs["g"]]

    def latents(self, rng):
        return {"z": rng.normal(size=len(GROUPS))}


STRUCTURES = [Single, Line, Gaps, Columns, Levels, Groups]
