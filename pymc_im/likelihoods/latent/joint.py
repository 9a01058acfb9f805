"""The joint density of data and latents, and the derivatives that Laplace's method needs."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_im.arrays import Array
from pymc_im.compiler.arithmetic import economical
from pymc_im.compiler.density import Density, gradient_of, stabilised, widest
from pymc_im.compiler.graphs import (
    as_tensor,
    depends_on,
    early_work,
    plain,
    rebuild,
    rewritten,
    typed_like,
    without_compiler,
)
from pymc_im.compiler.peepholes import gram_products, unguarded
from pymc_im.errors import ModelError
from pymc_im.likelihoods.latent.incomplete import smooth_in_shapes
from pymc_im.likelihoods.summed.latents import DiscreteLatents
from pymc_im.model.labels import names
from pymc_im.model.observations import log_density_terms
from pymc_im.model.roles import Roles
from pymc_im.model.space import Space
from pymc_im.model.supports import Interval, Support, Transformed
from pymc_im.upstream.private import default_transform, support_point

# On higher derivatives these take most of the time, and multiply out what terms would share.
SLOW_REWRITES = (
    "local_greedy_distributor",
    "local_mul_canonizer",
    "local_add_canonizer",
    "local_mul_exp_to_exp_add",
    "local_div_exp_to_mul_exp",
)


def latent_support(rv: Variable, transform: Any, shape: tuple[int, ...]) -> Support:
    transform = transform or default_transform(rv)
    if transform is None:
        return Interval(np.full(shape, -np.inf), np.full(shape, np.inf))
    return Transformed(transform, rv)


class JointGraphs:
    """Graphs of f, the log-density of the data and the latents' coordinates u.

    The parameters reach f through `hoisted`, so their own work, such as a Cholesky factor, is done
    once for each point. The inputs of `density` are stand-ins for `hoisted`, then u, then two
    vectors v and w of u's shape, then the data. Its outputs come in these groups:

    - ``value`` and ``score``: f and its gradient in u.
    - ``curvature``: minus the Hessian in u, times v.
    - ``third order``: the gradient of w times ``curvature``, in the smooth hoisted values and in u.
    - ``gradient``: the gradient of f plus v times ``score``, in the smooth hoisted values.

    With `mode_only`, the last two are empty.
    """

    def __init__(
        self,
        roles: Roles,
        space: Space,
        latents: Space,
        outcomes: Mapping[Variable, Any],
        given: Mapping[Variable, Any],
        peepholes: bool,
        discrete: DiscreteLatents | None = None,
        mode_only: bool = False,
    ) -> None:
        self.latents, u, self._peepholes = latents, latents.inputs, peepholes
        discrete = discrete or DiscreteLatents({})
        steady = {**given, **discrete.lowest}
        self.values = dict(
            zip(latents.values, plain(list(latents.values.values()), steady), strict=True)
        )
        self.reference, self.summation = discrete.total(
            self._terms(roles, outcomes, given, discrete)
        )
        given = steady
        joint = smooth_in_shapes(stabilised(self.reference, peepholes), u)
        self.hoisted = early_work([joint], space.inputs, [*u, *outcomes.values()], _can_hoist)
        stand_ins = [variable.type() for variable in self.hoisted]
        joint = rebuild([joint], dict(zip(self.hoisted, stand_ins, strict=True)))[0]
        smooth = [variable for variable in stand_ins if variable.dtype != "bool"]
        v, w = [x.type() for x in u], [x.type() for x in u]

        bare = unguarded(joint) if peepholes else joint
        score = _derivative(bare, u)
        along: Any = score and _inner(v, score)
        curvature = score and _derivative(-along, u, SLOW_REWRITES)
        if not score or not curvature:
            raise ModelError(
                f"The likelihood has no second derivative in the latent {names(roles.latent)}, so "
                "it cannot be integrated out. Use a smooth distribution whose logp PyTensor can "
                "differentiate twice."
            )
        self.is_quadratic = not depends_on(curvature, u, through_shapes=False)
        if self.is_quadratic and peepholes:
            curvature = gram_products(curvature, [*stand_ins, *u, *v, *outcomes.values()])
        self.adjoints = [variable.type() for variable in smooth]
        third = gradient = back = None
        if not mode_only:
            third = gradient_of(_inner(w, curvature), smooth + ([] if self.is_quadratic else u))
            gradient = gradient_of(bare if self.is_quadratic else bare + along, smooth)
            hoisted = [h for h in self.hoisted if h.dtype != "bool"]
            back = gradient_of(_inner(self.adjoints, hoisted), space.inputs)
        self.has_gradient = None not in (third, gradient, back)
        self.back = rewritten(back, "canonicalize", "stabilize") if back else []

        groups = {"value": [joint], "score": score, "curvature": curvature}
        groups |= {"third order": third or [], "gradient": gradient or []}
        self._owners = [name for name, group in groups.items() for _ in group]
        everything = [output for group in groups.values() for output in group]
        self.density = Density(
            [*stand_ins, *u, *v, *w], list(outcomes.values()), everything, peepholes, SLOW_REWRITES
        )
        self.start = self._start({**given, **outcomes})
        self.natural = [pt.tensor(dtype="float64", shape=b.shape) for b in latents.blocks]
        known = {**given, **outcomes, **dict(zip(self.values, self.natural, strict=True))}
        with without_compiler():
            pairs = zip(latents.blocks, self.natural, strict=True)
            self.coordinates = plain([b.support.coordinates(x) for b, x in pairs], known)

    def group(self, name: str) -> list[Variable]:
        return [v for v, own in zip(self.density.outputs, self._owners, strict=True) if own == name]

    @property
    def vectors(self) -> tuple[list[Variable], list[Variable]]:
        """The inputs v and w."""
        first, step = len(self.hoisted), len(self.latents.blocks)
        v, w = (self.density.inputs[first + k * step : first + (k + 1) * step] for k in (1, 2))
        return v, w

    @cached_property
    def seed_size(self) -> int:
        """The most numbers that one step of ``curvature`` is known to make for each seed."""
        return widest(self.density.inputs, self.group("curvature"))

    def unrolled(self, seeds: Array) -> list[tuple[list[Variable], list[Variable]]]:
        """Return the inputs and outputs of two graphs in which v takes each of these values.

        The first gives ``value``, ``score`` and each ``curvature``. The second takes a w for each
        seed, before the data, and gives the total of ``third order``.
        """
        inputs, first, step = self.density.inputs, len(self.hoisted), len(self.latents.blocks)
        v, w = self.vectors
        head, data = inputs[: first + step], inputs[first + step + len(v) + len(w) :]
        expansion, weights, traces = [*self.group("value"), *self.group("score")], [], []
        for seed in seeds:
            constants = (pt.constant(part) for part in self.latents.split(seed))
            own = {**dict(zip(v, constants, strict=True)), **{x: x.type() for x in w}}
            expansion += rebuild(self.group("curvature"), own)
            traces.append(rebuild(self.group("third order"), own))
            weights += [own[x] for x in w]
        totals = [pt.add(*terms) for terms in zip(*traces, strict=True)]
        graphs = ([*head, *data], expansion), ([*head, *weights, *data], totals)
        if not self._peepholes:
            return list(graphs)
        return [(own, economical(outputs, own, expansion[0])) for own, outputs in graphs]

    def _terms(
        self,
        roles: Roles,
        outcomes: Mapping[Variable, Any],
        given: Mapping[Variable, Any],
        discrete: DiscreteLatents,
    ) -> list[Any]:
        blocks = self.latents.blocks
        natural = {block.rv: pt.tensor(dtype="float64", shape=block.shape) for block in blocks}
        values = {**discrete.inputs, **natural, **{rv: outcomes[rv] for rv in roles.observed}}
        limits = {limit: outcomes[limit] for limit, _ in roles.limits}
        terms = log_density_terms(values, {**given, **limits})
        terms = rebuild(terms, {natural[rv]: value for rv, value in self.values.items()})
        for block in blocks:
            if isinstance(block.support, Transformed):
                jacobian = block.support.transform.log_jac_det(
                    typed_like(block.rv, block.z), *block.rv.owner.inputs
                )
                terms += plain([as_tensor(jacobian)], {**given, **self.values, **discrete.lowest})
        return terms

    def _start(self, given: Mapping[Variable, Any]) -> list[Any]:
        """Return coordinates for the middle of each latent's distribution, given its parents'."""
        known, starts = dict(given), []
        for block in self.latents.blocks:
            try:
                with without_compiler():
                    middle = pt.broadcast_to(as_tensor(support_point(block.rv)), block.shape)
                    start = plain([block.support.coordinates(middle)], known)[0]
            except NotImplementedError:
                start = pt.zeros(block.z.type.shape)
            starts.append(pt.cast(start, "float64"))
            known[block.rv] = plain([block.support.natural(starts[-1])], known)[0]
        return starts


def _inner(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return pt.add(*((a * b).sum() for a, b in zip(left, right, strict=True)), np.float64(0))


def _derivative(
    cost: Any, inputs: Sequence[Variable], exclude: Sequence[str] = ()
) -> list[Any] | None:
    """Return the gradient, simplified so that its own derivatives stay small."""
    gradient = gradient_of(cost, inputs)
    return gradient and rewritten(
        gradient, "ShapeOpt", "canonicalize", "stabilize", exclude=exclude
    )


def _can_hoist(node: Apply) -> bool:
    """An integer may be a length, which has to stay the same across a batch."""
    return all(
        hasattr(v.type, "broadcastable") and v.dtype in ("float64", "bool") for v in node.outputs
    )
