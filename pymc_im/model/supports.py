"""The support of each parameter, as a map from unconstrained coordinates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_im.compiler.graphs import as_tensor, typed_like
from pymc_im.upstream.names import Transforms

LARGEST_WHOLE = 2.0**53  # stands for infinity: beyond it, not every whole number is a float


class Support(ABC):
    """Maps between a tensor of coordinates and a tensor on the natural scale."""

    @abstractmethod
    def natural(self, z: Any) -> Any: ...

    @abstractmethod
    def coordinates(self, value: Any) -> Any: ...

    def logarithmic(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the coordinates that may be logarithms or logits."""
        return np.ones(shape, bool)


@dataclass(frozen=True, eq=False)
class Interval(Support):
    """Fixed bounds for each element. `chosen` marks bounds that are arguments of the prior."""

    lower: np.ndarray
    upper: np.ndarray
    chosen: bool = False

    def _cases(self) -> list[np.ndarray]:
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return [low & high, low & ~high, ~low & high, ~low & ~high]

    def _select(self, argument: Any, maps: list[Any], neutral: list[Any]) -> Any:
        """Apply each element's own map, feeding the others a harmless value."""
        result = None
        for case, function, harmless in zip(self._cases(), maps, neutral, strict=True):
            if case.all():
                return function(argument)
            if case.any():
                mapped = function(pt.switch(case, argument, harmless))
                result = mapped if result is None else pt.switch(case, mapped, result)
        return result

    def _finite_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.nan_to_num(self.lower, neginf=0.0), np.nan_to_num(self.upper, posinf=0.0)

    def natural(self, z: Any) -> Any:
        low, high = self._finite_bounds()

        def shifted(value: Any) -> Any:
            return value + low if low.any() else value

        maps = [
            lambda x: shifted((high - low) * pt.sigmoid(x)),
            lambda x: shifted(pt.exp(x)),
            lambda x: high - pt.exp(-x),
            lambda x: x,
        ]
        return self._select(z, maps, [0.0] * 4)

    def coordinates(self, value: Any) -> Any:
        low, high = self._finite_bounds()
        maps = [
            lambda x: pt.log(x - low) - pt.log(high - x),
            lambda x: pt.log(x - low),
            lambda x: -pt.log(high - x),
            lambda x: x,
        ]
        return self._select(value, maps, [0.0] * 4)

    def logarithmic(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(~self._cases()[3], shape)


class Enumerated(Support):
    """A support whose values are listed, and not climbed. A coordinate is the value itself."""

    def natural(self, z: Any) -> Any:
        return z

    def coordinates(self, value: Any) -> Any:
        return value

    def logarithmic(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.zeros(shape, bool)


@dataclass(frozen=True, eq=False)
class Whole(Enumerated):
    """The whole numbers between two bounds."""

    lower: np.ndarray
    upper: np.ndarray
    dtype: str

    def natural(self, z: Any) -> Any:
        lower, upper = np.maximum(self.lower, -LARGEST_WHOLE), np.minimum(self.upper, LARGEST_WHOLE)
        return pt.cast(pt.floor(pt.clip(z, lower, upper) + 0.5), self.dtype)


@dataclass(frozen=True, eq=False)
class Threshold(Enumerated):
    """A real number that is only ever compared, so that its values are enumerated in runs."""

    stated: Support


class Simplex(Support):
    """Stick breaking, in which each empty cell is the edge of a single coordinate."""

    def natural(self, z: Any) -> Any:
        left = pt.cumsum(-pt.softplus(z), axis=-1)
        before = pt.concatenate([pt.zeros_like(z[..., :1]), left[..., :-1]], axis=-1)
        return pt.exp(pt.concatenate([before - pt.softplus(-z), left[..., -1:]], axis=-1))

    def coordinates(self, value: Any) -> Any:
        rest = pt.cumsum(value[..., ::-1], axis=-1)[..., ::-1][..., 1:]
        return pt.switch(pt.eq(value[..., :-1], 0), -np.inf, pt.log(value[..., :-1]) - pt.log(rest))


@dataclass(frozen=True, eq=False)
class Transformed(Support):
    """The image of one of PyMC's transforms."""

    transform: Any
    rv: Variable

    def natural(self, z: Any) -> Any:
        return as_tensor(self.transform.backward(typed_like(self.rv, z), *self.rv.owner.inputs))

    def coordinates(self, value: Any) -> Any:
        return as_tensor(self.transform.forward(typed_like(self.rv, value), *self.rv.owner.inputs))

    def logarithmic(self, shape: tuple[int, ...]) -> np.ndarray:
        mask = np.full(shape, self.transform.name not in (Transforms.ZEROSUM, Transforms.CIRCULAR))
        if self.transform.name == Transforms.ORDERED and not self.transform.positive:
            mask[..., 0] = False
        if self.transform.name == Transforms.CHOLESKY_COV_PACKED:
            count = np.arange(1, shape[-1] + 1)
            mask &= np.isin(count, np.cumsum(count))
        return mask


@dataclass(frozen=True, eq=False)
class Composed(Support):
    """A structure, such as an order, laid over elementwise bounds."""

    outer: Support
    inner: Support

    def natural(self, z: Any) -> Any:
        return self.outer.natural(self.inner.natural(z))

    def coordinates(self, value: Any) -> Any:
        return self.inner.coordinates(self.outer.coordinates(value))

    def logarithmic(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.outer.logarithmic(shape) | self.inner.logarithmic(shape)
