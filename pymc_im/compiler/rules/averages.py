"""Average outer products over a batch, without making a matrix for each of its rows."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_im.compiler.graphs import depends_on, operation, rebuild
from pymc_im.compiler.rules.base import Rule
from pymc_im.upstream.names import Ops


class MeanOuter(Op):
    """A column times a row. On a batch, it gives every row the mean of those products."""

    __props__ = ()

    def make_node(self, column: Any, row: Any) -> Apply:
        return Apply(self, [column, row], [(column * row).type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = inputs[0] * inputs[1]


def mean_outer_rule(flags: Sequence[bool]) -> Rule:
    def run(columns: Any, rows: Any) -> Any:
        if all(flags):
            return columns[..., 0].T @ rows[:, 0] / len(rows)
        return columns.mean(axis=0) * rows if flags[0] else columns * rows.mean(axis=0)

    return Rule(run, batched=False)


def with_mean_outers(
    outputs: Sequence[Variable], first: Sequence[Variable], second: Sequence[Variable]
) -> list[Any]:
    """Rewrite graphs that are linear in `first` and in `second`, keeping their mean over a batch.

    All that follows a product of the two is linear in it, so the mean may be taken there. Other
    inputs must have no batch axis.
    """

    def edit(node: Apply, inputs: list[Any]) -> list[Any] | None:
        if operation(node.outputs[0]) not in (Ops.Mul, Ops.Dot) or len(inputs) != 2:
            return None
        shapes = [variable.type.broadcastable for variable in inputs]
        if shapes == [(True, False), (False, True)] and operation(node.outputs[0]) == Ops.Mul:
            inputs, shapes = inputs[::-1], shapes[::-1]
        is_outer = shapes == [(False, True), (True, False)]
        if is_outer and all(
            depends_on(inputs, own, through_shapes=False) for own in (first, second)
        ):
            return [MeanOuter()(*inputs)]
        return None

    return rebuild(outputs, {}, edit)
