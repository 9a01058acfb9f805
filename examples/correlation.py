"""The bivariate normal model of Examples 2 and 6."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def simulate_pairs(rows, rng, rho=0.5):
    return rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)


def correlation_model(pairs):
    with pm.Model() as model:
        rho = pm.Uniform("ρ", -1, 1)
        covariance = pt.stack([[1.0, rho], [rho, 1.0]])
        pm.MvNormal("pair", np.zeros(2), covariance, observed=pm.Data("pairs", pairs))
    return model
