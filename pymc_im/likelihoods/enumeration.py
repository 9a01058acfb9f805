"""A model's enumerated parameters, as the engine's discrete coordinates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import plain, without_compiler
from pymc_im.compiler.program import Program, batched_program
from pymc_im.engine.core.problem import Discrete
from pymc_im.model.enumerated import prior_terms, stated_bounds, threshold_edges
from pymc_im.model.roles import Roles
from pymc_im.model.space import Space
from pymc_im.model.supports import Threshold, Whole


class Enumeration:
    """Reads the model's data as they are now."""

    def __init__(
        self,
        space: Space,
        roles: Roles,
        constants: Mapping[Variable, Any],
        fixed: Mapping[Variable, Any],
    ) -> None:
        self._space, self._constants, self._fixed, found = space, constants, fixed, []
        for block in space.blocks:
            support = block.support
            if isinstance(support, Whole | Threshold):
                stated = support.stated if isinstance(support, Threshold) else support
                for k, (lower, upper) in enumerate(stated_bounds(stated, block.shape).T.tolist()):
                    edges = None
                    if stated is not support:
                        edges = threshold_edges(block.rv, roles, k, lower, upper)
                    found.append(Discrete(block.place.start + k, lower, upper, edges))
        self.discrete = tuple(found)

    def allows(self, z: Array) -> Array:
        if not self.discrete:
            return np.ones(len(z), bool)
        return np.all(self._is_inside(*self._space.split(z)), axis=0)

    @cached_property
    def _is_inside(self) -> Program:
        blocks = self._space.blocks
        wholes = {b.rv: b.value for b in blocks if isinstance(b.support, Whole)}
        tests = [term > -np.inf for term in prior_terms(wholes, self._constants)]
        with without_compiler():
            for block in blocks:
                if isinstance(block.support, Threshold):
                    (own,) = plain([block.support.stated.coordinates(block.z)], self._constants)
                    tests.append(~pt.isnan(own).any())
        return batched_program(self._space.inputs, tests, self._fixed)
