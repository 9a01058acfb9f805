"""The benchmark models. Those that tests use too come from `tests/models.py`."""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import awkward_models  # noqa: E402, F401
import discrete_models  # noqa: E402, F401
import heavy_models  # noqa: E402, F401
import models  # noqa: E402
import small_samples  # noqa: E402, F401
import summed_models  # noqa: E402, F401
from everyday import EVERYDAY  # noqa: E402, F401
from known_ends import KNOWN_ENDS  # noqa: E402, F401


def logistic(design, y):
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10, shape=design.shape[1])
        pm.Bernoulli("y", logit_p=design @ b, observed=y)
    return model


def simulated_logistic(rows=1000, dimension=10):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(rows), rng.normal(size=(rows, dimension - 1))]
    eta = design @ rng.normal(size=dimension) / np.sqrt(dimension)
    return logistic(design, rng.logistic(size=rows) < eta)


SIX = {
    "O-rings": models.orings,
    "mice gamma": models.mice,
    "crabs Poisson": models.crabs,
    "crabs negative binomial": lambda: models.crabs(negative_binomial=True),
    "Gehan Weibull": models.gehan,
    "logistic, n = 1,000, d = 10": simulated_logistic,
}
HIERARCHICAL = {
    "Dyestuff": lambda: models.dyestuff(centred=False),
    "sleepstudy": lambda: models.sleepstudy(centred=False, slopes=True),
    "cbpp": lambda: models.cbpp(centred=False),
}
