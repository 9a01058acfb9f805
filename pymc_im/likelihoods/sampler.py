"""Draw whole batches of data sets from a model's own graph, at fixed parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import has_steps
from pymc_im.compiler.program import Program
from pymc_im.engine.core.problem import Data, SimulationError


class GraphSampler:
    """Draws `outputs` given `inputs`, and `varying` inputs that differ between the data sets.

    It never touches the model's own random state.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        varying: Sequence[Variable],
        outputs: Sequence[Variable],
        fixed: Mapping[Variable, Any],
    ) -> None:
        rngs = [v for v in ancestors(outputs) if v.owner is None and isinstance(v.type, RandomType)]
        self._programs = [
            Program(
                [*rngs, *inputs, *varying],
                outputs,
                fixed,
                [False] * len(rngs) + [is_each] * len(inputs) + [True] * len(varying),
            )
            for is_each in (False, True)
        ]
        self._streams = len(rngs)

    @property
    def has_loop(self) -> bool:
        return has_steps(self._programs[0].outputs)

    def __call__(
        self,
        arguments: Sequence[Array],
        varying: Sequence[Array],
        size: int,
        rng: np.random.Generator,
        is_each: bool = False,
    ) -> Data:
        """If `is_each`, the arguments too have a row for each data set."""
        streams = rng.spawn(self._streams)
        try:
            return tuple(self._programs[is_each].run(size, *streams, *arguments, *varying))
        except NotImplementedError:
            raise
        except (ValueError, OverflowError, RuntimeError) as error:
            raise SimulationError(str(error)) from error
