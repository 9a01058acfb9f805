"""Which rows of a prediction the data identify, in a model with redundant parameters."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import as_tensor, is_random, typed_like, without_compiler
from pymc_im.engine.core.problem import SimulationError
from pymc_im.engine.observed.identification import agree_in_pairs
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.joint_axes import core_axes
from pymc_im.prediction.scenario import Scenario


def identified_rows(linked: LinkedModel, scenario: Scenario) -> Array:
    """Mark the elements that equivalent points draw alike from the same random numbers."""
    variable, shape = scenario.variable, scenario.shapes[scenario.variable]
    if (equivalents := linked.problem.coordinates.equivalents) is None:
        return np.ones(shape, bool).ravel()

    def in_pairs(graph: Any) -> Array:
        simulator = linked.sampler_of(linked.compiled.drawing([graph]))
        limits = linked.outcomes[len(linked.observed_values) :]
        values, split = [], linked.space.split
        for pair in equivalents.swapaxes(0, 1):
            with suppress(SimulationError):
                drawn = [simulator(split(z), limits, 1, np.random.default_rng(0)) for z in pair]
                values.append([own[0].ravel() for own in drawn])
        return np.array(values).swapaxes(0, 1)

    values = in_pairs(variable)
    if is_random(variable) and not core_axes(variable):
        # A count may come out the same by chance, and one that differs upsets the stream for all.
        value = typed_like(variable, pt.constant(values[1, 0].reshape(shape)))
        with suppress(NotImplementedError), without_compiler():
            values = in_pairs(as_tensor(pm.logp(variable, value, warn_rvs=False)))
    return agree_in_pairs(*values)
