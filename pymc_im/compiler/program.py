"""Link a PyTensor graph into a sequence of NumPy calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_im.compiler.reference import BY_PYTENSOR, Compiled
from pymc_im.compiler.rounding import perturbed
from pymc_im.compiler.rules.base import Function, Ragged, is_array, row_by_row, spread
from pymc_im.compiler.rules.batching import batch_rule, is_ragged, needless_buffers
from pymc_im.compiler.rules.lowering import lower
from pymc_im.compiler.rules.native_loops import BY_NUMBA, native_scan
from pymc_im.compiler.tally import current

LONG_AXIS = 16_000  # from this length on, a block of the batch is a single row
Step = tuple[Function, list[int], list[int], list[int]]


@dataclass(frozen=True)
class _Plan:
    """Slot 0 holds the batch size, and the inputs follow."""

    memory: list[Any]
    steps: list[Step]
    results: list[int]
    batched: set[int]


class Program:
    """A function from `inputs` to `outputs`. It keeps no state, so threads may share it.

    Parameters
    ----------
    fixed
        Values for further inputs. All that follows from them and from constants is computed once.
    batched
        Which inputs come with an extra leading axis. If given, every output has that axis, and
        every random draw differs along it.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        fixed: Mapping[Variable, Any] | None = None,
        batched: Sequence[bool] | None = None,
    ) -> None:
        # Nodes come first so that pickling meets them in order and does not recurse deeply.
        self.nodes: list[Apply] = list(toposort(outputs, blockers=[*inputs, *(fixed or ())]))
        self.inputs, self.outputs, self.fixed = list(inputs), list(outputs), dict(fixed or {})
        self.batched = None if batched is None else list(batched)
        self.perturbation: int | None = None

    def perturbed(self, way: int) -> "Program":
        """Return a copy that rounds differently, in one of two opposite ways."""
        other = Program(self.inputs, self.outputs, self.fixed, self.batched)
        other.perturbation = way
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_plan", "_single")}

    def __call__(self, *arguments: Any) -> list[Any]:
        count = len(arguments[self.batched.index(True)]) if self.batched else 0
        return self.run(count, *arguments)

    def run(self, count: int, *arguments: Any) -> list[Any]:
        plan = self._plan
        if plan is None and self.batched is None:
            return self._single(*arguments)
        if plan is None:
            return self._row_by_row(count, arguments)
        memory = [count, *arguments, *plan.memory[len(arguments) + 1 :]]
        try:
            _execute(plan.steps, memory)
        except Ragged:
            return self._row_by_row(count, arguments)
        if self.batched is None:
            return [memory[i] for i in plan.results]
        return [
            spread(memory[i], count) if i not in plan.batched and is_array(output) else memory[i]
            for i, output in zip(plan.results, self.outputs, strict=True)
        ]

    @cached_property
    def _plan(self) -> _Plan | None:
        """None if shapes inside the graph would differ between the rows of a batch."""
        if BY_PYTENSOR in self.fixed:
            return None
        slots = {variable: i + 1 for i, variable in enumerate(self.inputs)}
        memory: list[Any] = [None] * (len(self.inputs) + 1)
        varying = set(range(len(memory)))
        batched = {i + 1 for i, flag in enumerate(self.batched or ()) if flag}

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(memory)
                computed = variable.owner is not None and variable not in self.fixed
                memory.append(None if computed else self._leaf(variable))
            return slots[variable]

        steps: list[Step] = []
        # Such a loop is given its first state in place of the buffer.
        states = {v: v.owner.inputs[1] for v in needless_buffers(self.nodes, self.outputs)}
        skipped = {part.owner for v in states for part in (v, v.owner.inputs[0])}
        for node in (node for node in self.nodes if node not in skipped):
            reads = [slot(states.get(v, v)) for v in node.inputs]
            # An output that is also an input of the program keeps the value given.
            writes = [slot(v.clone() if v in slots else v) for v in node.outputs]
            flags = [i in batched for i in reads]
            rule = None if self.batched is None else batch_rule(node, flags, Program)
            if rule is None:
                function = lower(node, Program)
            elif is_ragged(node, flags, self.nodes, self.outputs):
                return None
            else:
                if BY_NUMBA in self.fixed and isinstance(node.op, Scan):
                    rule = replace(rule, function=native_scan(node, flags) or rule.function)
                function, reads = rule.function, [0, *reads] if rule.needs_count else reads
                arrays = compress(writes, map(is_array, node.outputs))
                batched.update(arrays if rule.batched else ())
            if varying.intersection(reads):
                varying.update(writes)
                if self.perturbation is not None:
                    function = perturbed(function, node, len(steps), self.perturbation)
                steps.append((function, reads, writes, []))
            else:
                with np.errstate(all="ignore"):
                    _execute([(function, reads, writes, [])], memory)
        results = [slot(variable) for variable in self.outputs]
        # Freeing a temporary at once lets the next one reuse memory that is still in cache.
        needed = set(results)
        for _, reads, _, frees in reversed(steps):
            frees.extend(set(reads) & varying - needed)
            needed.update(reads)
        kept = [value if i in needed else None for i, value in enumerate(memory)]
        return _Plan(kept, steps, results, batched)

    @cached_property
    def _single(self) -> Function:
        if BY_PYTENSOR in self.fixed:
            return partial(
                Compiled([*self.fixed, *self.inputs], self.outputs), *self.fixed.values()
            )
        return Program(self.inputs, self.outputs, self.fixed)

    def _row_by_row(self, count: int, arguments: Sequence[Any]) -> list[Any]:
        return row_by_row(self._single, self.batched or (), self.outputs, count, *arguments)

    def _leaf(self, variable: Variable) -> Any:
        if variable in self.fixed:
            value = self.fixed[variable]
        elif isinstance(variable, Constant):
            value = variable.data
        elif isinstance(variable, SharedVariable):
            value = variable.get_value()
        else:
            raise KeyError(variable)
        if isinstance(value, np.ndarray) and value.ndim == 2 and max(value.shape) > LONG_AXIS:
            # A product with one vector is over twice as quick if the long axis is contiguous.
            value = np.asarray(value, order="F" if value.shape[0] > value.shape[1] else "C")
        # Single precision would put rounding noise into the likelihood.
        narrow = isinstance(value, np.ndarray | np.floating) and value.dtype.char in "ef"
        return value.astype(np.float64) if narrow else value


def _execute(steps: list[Step], memory: list[Any]) -> None:
    tally = current.tally
    for function, reads, writes, frees in steps:
        if len(reads) == 2:
            result = function(memory[reads[0]], memory[reads[1]])
        else:
            result = function(*[memory[i] for i in reads])
        if tally is not None:
            tally.add(result)
        if len(writes) == 1:
            memory[writes[0]] = result
        else:
            for i, value in zip(writes, result, strict=True):
                memory[i] = value
        for i in frees:
            memory[i] = None


def batched_program(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    fixed: Mapping[Variable, Any] | None = None,
) -> Program:
    """Return a program whose inputs and outputs all have a leading batch axis."""
    return Program(inputs, outputs, fixed, [True] * len(inputs))


def evaluate(*outputs: Variable) -> list[Any]:
    """Compute graphs that depend only on constants and shared data."""
    return Program([], outputs)()
