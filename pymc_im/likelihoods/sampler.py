"""Draw whole batches of data sets from a model's own graph, at fixed parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_im.arrays import Array, joined
from pymc_im.compiler.graphs import has_steps
from pymc_im.compiler.program import Program
from pymc_im.engine.core.problem import Data, SimulationError

MOST_MISSES = 1000  # of single data sets in a row, after which next to none can be drawn


class GraphSampler:
    """Draws `outputs` given `inputs`, and `varying` inputs that differ between the data sets.

    It never touches the model's own random state. If it `redraws`, its data sets are those that
    exist: a latent can take a rate below zero, as under an inverse link, and then there is none.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        varying: Sequence[Variable],
        outputs: Sequence[Variable],
        fixed: Mapping[Variable, Any],
        redraws: bool = False,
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
        self._streams, self._redraws = len(rngs), redraws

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
        parts: list[Data] = []
        done, count, misses = 0, size, 0
        while done < size or not parts:
            rows = slice(done, end := min(done + count, size))
            own = [x[rows] if is_each else x for x in arguments] + [x[rows] for x in varying]
            try:
                streams = rng.spawn(self._streams)
                parts.append(tuple(self._programs[is_each].run(end - done, *streams, *own)))
                done, count, misses = end, count + 1 + count // 4, 0
            except NotImplementedError:
                raise
            except (ValueError, OverflowError, RuntimeError) as error:
                # NumPy refuses a whole batch for one bad argument, so batches shrink to suit.
                count, misses = max(count // 2, 1), misses + (count == 1)
                if not (self._redraws and isinstance(error, ValueError)) or misses > MOST_MISSES:
                    raise SimulationError(str(error)) from error
        return joined(parts)
