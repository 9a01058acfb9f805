import gc

import matplotlib
import models
import pymc as pm
import pytest
from support import QUIET, fit

matplotlib.use("Agg")


def pytest_collection_finish():
    # Each full collection would walk through all the imported libraries again.
    gc.freeze()


@pytest.fixture(scope="session")
def both():
    model = models.conjugate()
    bayes = pm.sample(2000, chains=2, model=model, compute_convergence_checks=False, **QUIET)
    return model, fit(model, replicates=8000), bayes
