"""The model's own posterior by NUTS, for one data set after another, compiled once."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable

from pymc_im.arrays import Array
from pymc_im.compiler.graphs import rebuild, typed_like
from pymc_im.settings import one_of, probability, whole
from pymc_im.upstream.private import MODEL_CACHE

NUTS_KEYWORDS = ("draws", "tune", "chains", "target_accept", "nuts_sampler")
DRAWS = 1000  # both samplers' default
TUNE = {"nutpie": 400, "pymc": 1000}  # each sampler's own default
TARGET_ACCEPT = 0.8  # both samplers' default


@dataclass(frozen=True)
class NutsSettings:
    draws: int
    tune: int
    chains: int
    target_accept: float
    nuts_sampler: str

    @classmethod
    def checked(cls, keywords: Mapping[str, Any], has_discrete: bool) -> "NutsSettings":
        default = "nutpie" if find_spec("nutpie") and not has_discrete else "pymc"
        sampler = one_of("nuts_sampler", keywords.get("nuts_sampler") or default, "nutpie", "pymc")
        if sampler == "nutpie" and has_discrete:
            raise ValueError('nutpie cannot sample discrete variables. Pass nuts_sampler="pymc".')
        if sampler == "nutpie" and default != sampler:
            raise ImportError('nutpie is not installed. Install it, or pass nuts_sampler="pymc".')
        return cls(
            whole("draws", keywords.get("draws", DRAWS), 1),
            whole("tune", keywords.get("tune", TUNE[sampler]), 1),
            whole("chains", keywords.get("chains", 2), 1),
            probability("target_accept", keywords.get("target_accept", TARGET_ACCEPT)),
            sampler,
        )


class Nuts:
    """Samples a stand-in for the model whose observed values can be swapped."""

    _lock = threading.RLock()

    def __init__(
        self,
        model: Any,
        data: Mapping[Variable, Array],
        shapes: Mapping[str, tuple[int, ...]],
        settings: NutsSettings,
    ) -> None:
        self.names, self.shapes, self.settings = list(shapes), shapes, settings
        stand_ins = {
            v: pytensor.shared(value.astype(v.type.dtype), f"replicate_{i}__", shape=value.shape)
            for i, (v, value) in enumerate(data.items())
        }
        self.data = list(stand_ins.values())
        observed = [v for v in data if v in model.rvs_to_values]
        limits = {v: shared for v, shared in stand_ins.items() if v not in observed}
        swapped = {
            new: typed_like(old, stand_ins[old])
            for old, new in zip(observed, rebuild(observed, limits), strict=True)
        }
        # PyMC's own copies fail on a model with an `initval`.
        self.model = object.__new__(type(model))
        vars(self.model).update({k: v for k, v in vars(model).items() if k != MODEL_CACHE})
        self.model.observed_RVs = list(swapped)
        self.model.rvs_to_values = {
            **{rv: model.rvs_to_values[rv] for rv in model.free_RVs},
            **swapped,
        }
        self.model.values_to_rvs = {value: rv for rv, value in self.model.rvs_to_values.items()}
        self.model.rvs_to_transforms = {**model.rvs_to_transforms, **dict.fromkeys(swapped)}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    def compile(self) -> Any:
        with self._lock:
            return self._compiled

    @cached_property
    def _compiled(self) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            if self.settings.nuts_sampler == "nutpie":
                import nutpie

                return nutpie.compile_pymc_model(
                    self.model, var_names=self.names, freeze_model=False
                )
            start = self.model.initial_point(random_seed=0)
            step = self._step(start)
            outputs = self.model.replace_rvs_by_values([self.model[name] for name in self.names])
            natural = self.model.compile_fn(
                outputs, inputs=self.model.value_vars, on_unused_input="ignore"
            )
            return step, start, natural

    def _step(self, start: Any) -> Any:
        """Discrete variables get the steps that `pm.sample` would give them."""
        model, steps = self.model, []
        options = {"model": model, "initial_point": start}
        if model.continuous_value_vars:
            target = self.settings.target_accept
            steps.append(pm.NUTS(model.continuous_value_vars, target_accept=target, **options))
        for value in model.discrete_value_vars:
            kinds = pm.Metropolis, pm.BinaryGibbsMetropolis, pm.CategoricalGibbsMetropolis
            rv = model.values_to_rvs[value]
            merits = [kinds[0].competence(rv, False), *(kind.competence(rv) for kind in kinds[1:])]
            kind = kinds[np.argmax(merits)]
            steps.append(kind([value], **options))
        return steps[0] if len(steps) == 1 else pm.CompoundStep(steps)

    def sample(
        self, outcomes: Sequence[Array], rng: np.random.Generator
    ) -> tuple[dict[str, Array], int]:
        """Return the draws of all chains along one axis, and the number of divergences."""
        if self.settings.nuts_sampler == "nutpie":
            return self._nutpie(outcomes, rng)
        with self._lock:
            return self._pymc(outcomes, rng)

    def _nutpie(
        self, outcomes: Sequence[Array], rng: np.random.Generator
    ) -> tuple[dict[str, Array], int]:
        import nutpie
        import pyarrow

        updates = {str(data.name): value for data, value in zip(self.data, outcomes, strict=True)}
        sampler = nutpie.sample(
            self.compile().with_data(**updates),
            draws=self.settings.draws,
            tune=self.settings.tune,
            chains=self.settings.chains,
            target_accept=self.settings.target_accept,
            cores=1,
            seed=int(rng.integers(2**31)),
            save_warmup=False,
            progress_bar=False,
            # Building ArviZ's container would take longer than the sampling.
            return_raw_trace=True,
            # A blocking call answers Ctrl-C by returning the draws so far.
            blocking=False,
        )
        try:
            chains, statistics = sampler.wait().get_arrow_trace()
        except KeyboardInterrupt:
            sampler.cancel()
            raise

        def column(batches: Any, name: str) -> Array:
            arrays = [
                pyarrow.record_batch(batch)[name][-self.settings.draws :] for batch in batches
            ]
            flat = [a.flatten() if hasattr(a, "flatten") else a for a in arrays]
            return np.concatenate([array.to_numpy(zero_copy_only=False) for array in flat])

        draws = {
            name: column(chains, name).reshape(-1, *shape) for name, shape in self.shapes.items()
        }
        return draws, int(column(statistics, "diverging").sum())

    def _pymc(
        self, outcomes: Sequence[Array], rng: np.random.Generator
    ) -> tuple[dict[str, Array], int]:
        # `pm.sample` would compile its helpers again on each call.
        step, start, natural = self.compile()
        for data, value in zip(self.data, outcomes, strict=True):
            data.set_value(value.astype(data.dtype))
        rows, divergences = [], 0
        for chain_rng in rng.spawn(self.settings.chains):
            if hasattr(step, "setup_chain"):
                step.setup_chain(chain_rng, self.settings.tune, self.settings.draws)
            else:
                step.set_rng(chain_rng)
            step.reset_tuning()
            point = start
            for iteration in range(-self.settings.tune, self.settings.draws):
                if iteration == 0:
                    step.stop_tuning()
                point, stats = step.step(point)
                if iteration >= 0:
                    rows.append([np.array(value) for value in natural(point)])
                    divergences += bool(stats[0].get("diverging"))
        columns = map(np.array, zip(*rows, strict=True))
        return dict(zip(self.names, columns, strict=True)), divergences
