"""Turn names, labels and expressions into functions of the coordinates."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.printing import pprint
from pytensor.tensor.elemwise import Elemwise

from pymc_im.arrays import Array, in_batches
from pymc_im.compiler.graphs import is_piecewise, is_random, plain, rebuild
from pymc_im.compiler.program import Program, batched_program
from pymc_im.compiler.reference import BY_PYTENSOR
from pymc_im.compiler.shapes import shape_of
from pymc_im.engine.observed.estimate import Estimate
from pymc_im.engine.observed.probing import has_jumps
from pymc_im.errors import ModelError, listed, warn
from pymc_im.likelihoods.fidelity import (
    EvaluatorMismatch,
    Reference,
    mismatch_message,
    require_agreement,
)
from pymc_im.likelihoods.linked import LinkedModel
from pymc_im.model.labels import element_labels, names
from pymc_im.model.space import Space

FeatureLike: TypeAlias = str | Variable
CHUNK = 2**22  # numbers on which an expression is evaluated at a time
LEAST_WORK = 1024  # numbers that a row counts for, since a small result may have large temporaries
LONGEST_FORMULA = 40  # that serves as a label
MOST_LABELLED = 20  # labels that are made for a message
SHOWN_LABELS = 6  # those that it shows


@dataclass(frozen=True)
class Expression:
    """A tensor-valued function of rows of coordinates."""

    program: Program
    space: Space
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def source(self) -> Variable:
        return self.program.outputs[0]

    @cached_property
    def piecewise(self) -> bool:
        """Whether the graph compares or rounds the continuous parameters, and so may jump."""
        return is_piecewise(
            self.program.outputs, [b.z for b in self.space.blocks if not b.is_enumerated]
        )

    def __call__(self, z: Array) -> Array:
        rows = max(1, CHUNK // max(self.size, LEAST_WORK))
        if 0 < len(z) <= rows:
            return self.program(*self.space.split(z))[0]
        parts = [
            self.program(*self.space.split(z[i : i + rows]))[0] for i in range(0, len(z), rows)
        ]
        return np.concatenate(parts) if parts else np.empty((0, *self.shape))


@dataclass(frozen=True)
class Element:
    """One entry of an expression: a feature."""

    expression: Expression
    index: int
    label: str
    variable: str = ""

    def __call__(self, z: Array) -> Array:
        return self.expression(z).reshape(len(z), self.expression.size)[:, self.index].astype(float)

    def require_continuous(self, estimate: Estimate) -> None:
        if self.expression.piecewise and has_jumps(estimate, self):
            raise ValueError(
                f"{self.label} jumps as the parameters change, so it has no contour to follow. Use "
                "a continuous feature, or state each of its values as a hypothesis of comparisons."
            )


class Features:
    """Resolves what users write against one model."""

    def __init__(self, model: Any, linked: LinkedModel) -> None:
        self.model, self.linked = model, linked
        self._known: dict[Variable, Expression] = {}
        self._fixed = {**linked.fixed, **linked.data_inputs}

    def graph(self, variable: Variable) -> Any:
        """Return `variable` in terms of the coordinates, with the observed data filled in."""
        compiled = self.linked.compiled
        return plain(
            [variable], {**compiled.constants, **compiled.space.values, **compiled.outcomes}
        )[0]

    def obstacles(self, variable: Variable) -> list[Variable]:
        """Return what `variable` depends on besides the parameters and the data."""
        compiled = self.linked.compiled
        known = [*compiled.space.values, *compiled.outcomes]
        known += [*compiled.space.inputs, *compiled.outcomes.values(), *self.linked.fixed]
        others = [rv for rv in self.model.free_RVs if rv not in known]
        found = [v for v in ancestors([variable], blockers=known + others) if v not in known]
        named = [v for v in found if v in others or is_random(v) and v.name]
        stored = Constant | SharedVariable
        loose = [v for v in found if is_random(v) or v.owner is None and not isinstance(v, stored)]
        return list(dict.fromkeys(named + loose))

    def expression(self, variable: Variable) -> Expression:
        if variable not in self._known:
            foreign = self.obstacles(variable)
            if latent := [v for v in foreign if v in self.linked.roles.hidden]:
                raise ValueError(
                    f"The expression depends on the latent {names(latent)}. A latent has no joint "
                    "contour or hypothesis. Ask pim.interval or pim.summary for its profile."
                )
            if foreign:
                raise ValueError(
                    "The expression depends on "
                    f"{listed(str(v.name or 'a random variable') for v in foreign)}, which is not "
                    "a parameter of this model. Build it from "
                    f"{listed(b.name for b in self.linked.space.blocks)} of the model that you "
                    "pass."
                )
            self._known[variable] = self._linked(variable)
        return self._known[variable]

    def _linked(self, variable: Variable) -> Expression:
        """Link an expression; by PyTensor, if our evaluator's value is another."""
        space, name = self.linked.space, str(variable.name or "an expression")
        graph, probes = self.graph(variable), self.linked.probes

        def linked(fixed: Mapping[Variable, Any]) -> Expression:
            program = batched_program(space.inputs, [graph], fixed)
            return Expression(program, space, program(*space.split(probes[:1]))[0].shape[1:])

        try:
            expression = linked(self._fixed)
            # A parameter's own value is part of the likelihood, which is checked as a whole.
            if variable not in space.values:
                size = max(expression.size, self.linked.problem.cost.row_size)
                reference = Reference(lambda z: [expression(z)], graph, self._fixed)
                require_agreement(reference, name, space, probes, size)
        except EvaluatorMismatch:
            warn(mismatch_message(name))
            return linked({**self._fixed, BY_PYTENSOR: 0.0})
        except (AssertionError, IndexError, RuntimeError, ValueError) as error:
            raise ModelError(
                f"Evaluating {name} fails ({type(error).__name__}: {error}). Give it a value of "
                "one shape at every parameter, or leave it out of `var_names`."
            ) from error
        return expression

    @property
    def named(self) -> dict[str, Variable]:
        """The parameters, then the Deterministics that are functions of them alone."""
        variables = [block.rv for block in self.linked.space.blocks]
        variables += [v for v in self.model.deterministics if not self.obstacles(v)]
        return {str(variable.name): variable for variable in variables}

    @property
    def conditional(self) -> dict[str, Variable]:
        """The latents, then the Deterministics that need them too."""
        latent = self.linked.roles.hidden
        needs = {v: set(self.obstacles(v)) for v in self.model.deterministics} if latent else {}
        variables = [*latent, *(v for v, found in needs.items() if found and found <= set(latent))]
        return {str(variable.name): variable for variable in variables}

    def given_latents(self, name: str, z: Array, u: Array, states: list[Array]) -> Array:
        """Evaluate one of `conditional` at rows of coordinates, and of both kinds of latents."""
        compiled, space = self.linked.compiled, self.linked.space
        joint, discrete = compiled.joint, compiled.discrete.inputs
        given = {**(joint.values if joint else {}), **discrete, **space.values}
        inputs = [*space.inputs, *(joint.latents.inputs if joint else ()), *discrete.values()]
        graph = self.graph(plain([self.model[name]], given)[0])
        program = batched_program(inputs, [graph], self._fixed)
        arguments = [*space.split(z), *(joint.latents.split(u) if joint else ()), *states]
        parts = in_batches(len(z), self.linked.problem.cost.row_size, CHUNK)
        return np.concatenate([program(*(array[i] for array in arguments))[0] for i in parts])

    def elements(self, name: str) -> list[Element]:
        expression = self.expression(self.model[name])
        labels = element_labels(self.model, name, expression.shape)
        return [Element(expression, index, label, name) for index, label in enumerate(labels)]

    def lookup(self, name: str) -> list[Element]:
        """Return all elements of a variable, or the one with this label."""
        named = self.named
        if name in named:
            return self.elements(name)
        for candidate in (n for n in named if name.startswith(n + "[")):
            elements = self.elements(candidate)
            return [elements[_place(candidate, name, [e.label for e in elements])]]
        is_known = name in self.model.named_vars
        reason = "is not a function of the parameters alone" if is_known else "is unknown"
        raise KeyError(f"{name!r} {reason}. Choose from {listed(named)}.")

    def _formula(self, variable: Variable) -> str:
        """Label an unnamed expression by its formula, if that is short."""
        named = {v: v.type(name=name) for name, v in self.model.named_vars.items()}
        text = pprint(rebuild([variable], named)[0])
        if text.startswith("(") and isinstance(variable.owner.op, Elemwise):
            text = text[1:-1]
        return text if len(text) <= LONGEST_FORMULA else "feature"

    def scalar(self, feature: FeatureLike) -> Element:
        name = getattr(feature, "name", None)
        if isinstance(feature, str) or name is not None and self.named.get(name) is feature:
            elements = self.lookup(str(name or feature))
        elif isinstance(feature, Variable):
            expression, label = self.expression(feature), name or self._formula(feature)
            elements = [
                Element(expression, i, label if expression.size == 1 else f"{label}[{i}]")
                for i in range(min(expression.size, MOST_LABELLED))
            ]
        else:
            raise TypeError(
                "A feature is a variable's name, a label or a PyTensor expression of the "
                f"parameters, not {feature!r}."
            )
        if len(elements) != 1:
            raise not_a_scalar(e.label for e in elements)
        return elements[0]

    def with_latents(self, feature: FeatureLike) -> tuple[Variable | None, dict[int, str]]:
        """Return a feature's variable and its labels by place, if it depends on latents."""
        latent, conditional = set(self.linked.roles.hidden), self.conditional
        if isinstance(feature, Variable) and conditional.get(str(feature.name)) is not feature:
            if not set() < set(self.obstacles(feature)) <= latent:
                return None, {}
            label, size = feature.name or self._formula(feature), math.prod(shape_of(feature))
            return feature, {i: label if size == 1 else f"{label}[{i}]" for i in range(size)}
        wanted = str(getattr(feature, "name", feature))
        for name in (n for n in conditional if wanted == n or wanted.startswith(n + "[")):
            labels = element_labels(self.model, name, shape_of(conditional[name]))
            places = range(len(labels)) if wanted == name else [_place(name, wanted, labels)]
            return conditional[name], {place: labels[place] for place in places}
        return None, {}


def not_a_scalar(labels: Iterable[str]) -> ValueError:
    return ValueError(
        f"A feature must be a scalar. Choose one element: {listed(labels, SHOWN_LABELS)}."
    )


def _place(name: str, wanted: str, labels: list[str]) -> int:
    for place, label in enumerate(labels):
        if label.replace(", ", ",") == wanted.replace(", ", ","):
            return place
    raise KeyError(f"{name} has no element {wanted!r}. Its labels are {listed(labels)}.")
