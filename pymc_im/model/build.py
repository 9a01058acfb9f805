"""Choose how a model fills the engine's protocol."""

from collections.abc import Mapping
from typing import Any

from pymc_im.model.bootstrap import LossProblem
from pymc_im.model.compiled import compile_model
from pymc_im.model.latent.laplace import LatentProblem
from pymc_im.model.problem import ModelProblem


def problem_of(model: Any, compile_options: Mapping[str, Any] | None = None) -> ModelProblem:
    compiled, fixed, outcomes = compile_model(model)
    roles = compiled.roles
    kind = LatentProblem if roles.latent else LossProblem if roles.losses else ModelProblem
    return kind(model, compiled, fixed, outcomes, compile_options or {})
