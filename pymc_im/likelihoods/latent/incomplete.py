"""Give the incomplete beta and gamma functions higher derivatives in their shapes.

They are the cdfs of a censored or truncated outcome. PyTensor sums a series for the first
derivative in a shape, and has no second. Differences give them all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_im.arrays import finite_or_zero
from pymc_im.compiler.graphs import depends_on, operation, rebuild
from pymc_im.upstream.names import Ops

STEP = 3e-4  # relative: a longer one blurs the first derivative, and a shorter one the third
FUNCTIONS: dict[str, str] = {
    Ops.BetaInc: "betainc",
    Ops.GammaInc: "gammainc",
    Ops.GammaIncC: "gammaincc",
}


class Incomplete(ps.ScalarOp):
    """One of SciPy's `FUNCTIONS`, differentiated once in each argument that `places` lists."""

    def __init__(self, function: str, places: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.function, self.places = function, places

    def __eq__(self, other: Any) -> bool:
        return type(other) is Incomplete and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[str, tuple[int, ...]]:
        return self.function, self.places

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(ps.as_scalar, inputs)), [ps.float64()])

    def on_arrays(self, *arguments: Any) -> Any:
        if not self.places:
            return getattr(special, self.function)(*arguments)
        k, lower = self.places[0], Incomplete(self.function, self.places[1:])
        # The third argument of the beta function ends at one.
        step = STEP * arguments[k] * (1 - arguments[k] if k == 2 else 1)
        ahead, behind = (
            lower.on_arrays(*arguments[:k], arguments[k] + move, *arguments[k + 1 :])
            for move in (step, -step)
        )
        return finite_or_zero(np.divide(ahead - behind, 2 * step))

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> list[Any]:
        return [
            slopes[0] * Incomplete(self.function, tuple(sorted((*self.places, k))))(*inputs)
            for k in range(len(inputs))
        ]

    impl = on_arrays
    L_op = pullback  # its name in PyTensor 2


def smooth_in_shapes(graph: Any, latents: Sequence[Variable]) -> Any:
    def replaced(node: Apply, inputs: list[Any]) -> list[Any] | None:
        function = FUNCTIONS.get(operation(node.outputs[0]))
        if not (function and depends_on(inputs[:-1], latents, False)):
            return None
        return [Elemwise(Incomplete(function))(*(pt.cast(x, "float64") for x in inputs))]

    return rebuild([graph], {}, replaced)[0]
