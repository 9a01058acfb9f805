"""The horseshoe crabs of Example 5, and its simulation study."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

TRUTH = {"θ": [1, 0.25, 0.1]}


def simulated_crabs():
    rng = np.random.default_rng(0)
    weight, width = rng.multivariate_normal([2.44, 26.3], [[0.33, 1.08], [1.08, 4.45]], 173).T
    satellites = rng.poisson(np.exp(-1.29 + 0.447 * weight + 0.046 * width))
    return pd.DataFrame({"weight_kg": weight, "width_cm": width, "satellites": satellites})


def poisson_model(covariates, counts):
    with pm.Model(coords={"term": ["intercept", "weight", "width"]}) as model:
        theta = pm.Normal("θ", 0, 100, dims="term")
        pm.Poisson("satellites", pt.exp(theta[0] + covariates @ theta[1:]), observed=counts)
    return model


def study_design(crabs):
    """Return the model for 25 of the crabs, each covariate standardised, and three true claims."""
    chosen = crabs[["weight_kg", "width_cm"]].sample(25, random_state=0).to_numpy()
    model = poisson_model((chosen - chosen.mean(0)) / chosen.std(0), np.ones(25, int))
    weight, width = model["θ"][1], model["θ"][2]
    return model, {
        "θ₁ < 0.5": weight < 0.5,
        "0 < θ₂ < 0.5": (width > 0) & (width < 0.5),
        "θ₁ > θ₂": weight > width,
    }
