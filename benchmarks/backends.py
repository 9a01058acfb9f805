"""PyTensor's Numba backend against the interpreter, on the heaviest graphs of Laplace's method."""

import time
from functools import partial
from unittest import mock

import cases
import numpy as np
from timing import median_seconds, show

from pymc_im.compiler.reference import NativeFunction
from pymc_im.engine.cost import BLOCK_SIZE
from pymc_im.engine.replicates.workers import quiet_numerics
from pymc_im.likelihoods.build import link_model

MODELS = "bacteria", "grouseticks", "wine", "SP500", "Theoph"


def compare(name):
    """Return the seconds to compile both graphs, and those of one block on each backend."""
    problem = link_model(cases.EVERYDAY[name]()).problem
    z, joint, times = (
        np.zeros((BLOCK_SIZE // problem.cost.row_size, problem.dimension)),
        problem.likelihood.joint,
        [],
    )
    data = problem.likelihood.prepare(problem.simulate(z[0], len(z), np.random.default_rng(0)))
    for program in (joint._expansion, joint._traces):
        with mock.patch.object(program, "run", wraps=program.run) as run:
            problem.likelihood.with_gradient(z, data.fork())
        arguments = run.call_args_list[0].args[1:]
        began, native = (
            time.perf_counter(),
            NativeFunction(program.inputs, program.outputs, [], {"mode": "NUMBA"}),
        )
        native(*arguments)
        compiling = time.perf_counter() - began
        times.append(
            [compiling, *(median_seconds(partial(f, *arguments), 9) for f in (program, native))]
        )
    return np.sum(times, axis=0)


def against_numba():
    """Empty PyTensor's cache first, to see the compilation."""
    with quiet_numerics():
        rows = [[name, a, b / c] for name in MODELS for a, b, c in [compare(name)]]
    show("Numba on heavy graphs", ["model", "compiling, s", "NumPy ÷ Numba"], rows)
