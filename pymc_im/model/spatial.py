"""Make PyMC's ICAR a distribution. Its logp leaves out the terms that hold no value."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import connected_components, laplacian

from pymc_im.compiler.program import evaluate
from pymc_im.errors import ModelError
from pymc_im.upstream.private import ICARRV


def is_icar(rv: Variable) -> bool:
    return isinstance(rv.owner.op, ICARRV)


def icar_normaliser(rv: Variable, name: str | None) -> Any:
    """Return what the logp lacks. Without it, a greater `sigma` would always fit better."""
    links, sigma, _ = rv.owner.op.dist_params(rv.owner)
    matrix = np.squeeze(evaluate(links)[0]).astype(float)
    if (parts := connected_components(matrix)[0]) > 1:
        raise ModelError(
            f"The map of the ICAR {name} falls into {parts:,} parts, whose levels have no "
            "distribution to simulate. Link the parts, or give each an ICAR of its own."
        )
    values = np.linalg.eigvalsh(laplacian(matrix))[1:]
    constant = (np.log(values / (2 * np.pi)).sum() + np.log(len(matrix))) / 2
    return constant - len(values) * pt.log(pt.cast(sigma, "float64"))
