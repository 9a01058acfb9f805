"""The latents given the data and the parameters: their mode, and the curvature there."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_im.arrays import Array, finite_or_zero, in_batches
from pymc_im.compiler.program import batched_program
from pymc_im.engine.core.problem import Data, SimulationError
from pymc_im.errors import ModelError, listed
from pymc_im.likelihoods.latent.colouring import Colouring, nonzero_pattern
from pymc_im.likelihoods.latent.derivatives import Batch, Derivatives, Seeded
from pymc_im.likelihoods.latent.elimination import Plan, Totals
from pymc_im.likelihoods.latent.joint import JointGraphs
from pymc_im.likelihoods.latent.modes import Mode, find_mode
from pymc_im.model.space import Space

MOST_COUPLED = 500  # an evaluation then takes a fifth of a second, and a fit needs thousands
PATTERN_WIDTHS = 0.3, 1e-4, 0.05, 1e-7, 1e-2, 0.0  # sizes of the points tried for the structure
BATCH_NUMBERS = 2**17  # in a batch that reads it, which bounds the memory
STALE = 4.0  # an earlier mode is no start if its squared distance is over this for each latent
FEWEST_IN_TOTAL = 30  # fewer latents under a constraint on their sum are as quick when dense
MOST_ENTRIES = 0.7  # the share of a column that the constraint alone must explain
ROUNDING = 1e-11  # the relative error of its part in a product

Structure = tuple[Colouring, Plan]


class Conditional:
    """Works on a batch of points and of prepared data sets, once `link` has been called."""

    def __init__(
        self,
        graphs: JointGraphs,
        space: Space,
        fixed: Mapping[Variable, Any],
        outcomes: Mapping[Variable, Array],
    ) -> None:
        self.graphs, self.space, self.latents, self._fixed = graphs, space, graphs.latents, fixed
        self.hoist = batched_program(space.inputs, graphs.hoisted, fixed)
        self.prepare = batched_program(*graphs.density.prepare, fixed)
        self._start = batched_program(space.inputs, graphs.start, {**fixed, **outcomes})
        self._observed = [value[None] for value in outcomes.values()]

    def link(self, structure: Structure, linking: Mapping[Variable, Any]) -> None:
        colouring, self.plan = structure
        self.joint = Seeded(self.graphs, linking, colouring, self.plan.totals)

    def batch(self, z: Array, data: Data) -> Batch:
        return Batch(self.hoist(*self.space.split(z)), data)

    def mode(self, z: Array, data: Data, guesses: Array | None, aim: float) -> tuple[Batch, Mode]:
        batch = self.batch(z, data)
        mode = self._first_step(z, batch, guesses)
        return batch, mode if self.graphs.is_quadratic else find_mode(self.joint, batch, mode, aim)

    def prior_middle(self, z: Array) -> Array:
        return finite_or_zero(self.latents.join(self._start(*self.space.split(z))))

    def _first_step(self, z: Array, batch: Batch, earlier: Array | None) -> Mode:
        """Start from the earlier modes, or where that is better, from the middle of the prior."""
        if earlier is None:
            return Mode.from_expansion(self.plan, self.joint.expansion(batch, self.prior_middle(z)))
        mode = Mode.from_expansion(self.plan, self.joint.expansion(batch, earlier))
        rows = np.flatnonzero(~(np.abs(mode.distance) < STALE * self.latents.size))
        if not rows.size:
            return mode
        afresh = self.joint.expansion(batch.take(rows), self.prior_middle(z[rows]))
        better = ~(mode.at.height[rows] > afresh.height)
        mode.at.put(rows[better], afresh.take(better))
        return Mode.from_expansion(self.plan, mode.at)

    def structure(
        self, simulate: Callable[[Array, int, np.random.Generator], Data], row_size: int
    ) -> Structure:
        pattern, totals = self._pattern(simulate, row_size)
        colouring = Colouring.of(pattern)
        plan = Plan(self.latents.size, colouring.rows, colouring.columns, totals)
        if (coupled := max(len(colouring.seeds), plan.blocks.shape[-1])) > MOST_COUPLED:
            raise self._too_dense(coupled)
        return colouring, plan

    def _too_dense(self, count: int) -> ModelError:
        return ModelError(
            f"{count:,} elements of the latent {listed(b.name for b in self.latents.blocks)} all "
            f"depend on one another, and the limit is {MOST_COUPLED}: each refit factors a dense "
            "matrix over them many times. Use fewer, as with pm.gp.HSGP, or a marginal GP. Write a "
            "random walk with pm.GaussianRandomWalk, and not as a cumulative sum."
        )

    def _pattern(
        self, simulate: Callable[[Array, int, np.random.Generator], Data], row_size: int
    ) -> tuple[sparse.csr_array, Totals]:
        """Read which latents interact from the Hessian, at several points and data sets."""
        rng, size = np.random.default_rng(0), self.latents.size
        joint = Derivatives(self.graphs, self._fixed)
        points: list[tuple[Batch, Array]] = []
        for number, width in enumerate(PATTERN_WIDTHS):
            z = width * rng.normal(size=(1, self.space.size))
            try:
                raw = self._observed if number % 2 else simulate(z[0], 1, rng)
            except SimulationError:
                continue
            batch = self.batch(z, tuple(self.prepare(*raw)))
            u = self.prior_middle(z) + width * rng.normal(size=size)
            if np.isfinite(joint.products(batch, u, rng.normal(size=(1, size)))).all():
                points.append((batch, u))
            if len(points) == 2 + (not self.graphs.is_quadratic):
                break

        def products(vectors: Array) -> Array:
            return np.array([joint.products(batch, u, vectors)[0] for batch, u in points])

        def beside_totals(vectors: Array) -> Array:
            dense = totals.times(vectors)
            sizes = np.abs(products(vectors) - dense)
            return np.sum(sizes * (sizes > ROUNDING * np.abs(dense)), axis=0)

        def multiply(vectors: Array) -> Array:
            if not points:
                return np.ones(vectors.shape)
            parts = in_batches(len(vectors), row_size, BATCH_NUMBERS)
            return np.vstack([beside_totals(vectors[rows]) for rows in parts])

        totals = _totals(self.latents, products) if len(points) > 1 else Totals.none(size)

        pattern = nonzero_pattern(multiply, size)
        pattern = (pattern + pattern.T + sparse.eye_array(size, dtype=bool)).tocsr()
        # Colouring a large dense pattern would itself take minutes.
        if (coupled := int(np.median(np.diff(pattern.indptr)))) > 2 * MOST_COUPLED:
            raise self._too_dense(coupled)
        return pattern, totals


def _totals(latents: Space, products: Callable[[Array], Array]) -> Totals:
    """Find the latents whose elements nearly all meet by one number, the same at every point."""
    members, weights = [], []
    for place in (block.place for block in latents.blocks):
        if place.stop - place.start < FEWEST_IN_TOTAL:
            continue
        units = np.arange(latents.size) == np.array([[place.start], [place.stop - 1]])
        columns = products(1.0 * units)[..., place]
        weight = np.median(columns)
        if weight > 0 and np.mean(np.abs(columns - weight) < ROUNDING * weight) > MOST_ENTRIES:
            members.append(np.isin(np.arange(latents.size), np.r_[place]))
            weights.append(weight)
    return Totals(np.reshape(members, (-1, latents.size)).astype(float), np.array(weights))
