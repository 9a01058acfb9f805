"""Choose how a model fills the engine's protocol."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from pymc_im.engine.observed.identification import Redundant
from pymc_im.engine.observed.redundancy import find_pins
from pymc_im.errors import ModelError
from pymc_im.likelihoods.adjustments import Adjustments, Readjust
from pymc_im.likelihoods.bootstrap import LossProblem
from pymc_im.likelihoods.compiled import compile_model
from pymc_im.likelihoods.latent.grid import GridProblem, wants_grid
from pymc_im.likelihoods.latent.laplace import LatentProblem
from pymc_im.likelihoods.pinned import pinned
from pymc_im.likelihoods.plain import ModelProblem
from pymc_im.likelihoods.summed.caps import with_room
from pymc_im.model.labels import names
from pymc_im.model.roles import Roles

Result = TypeVar("Result")


def problem_of(
    model: Any,
    compile_options: Mapping[str, Any] | None = None,
    adjustments: Adjustments | None = None,
) -> ModelProblem:
    """Return the model's problem."""
    adjustments = adjustments or Adjustments()
    try:
        compiled, fixed, outcomes = compile_model(model, adjustments)
        options = {} if compiled.adjustments.mismatch else compile_options or {}
        problem = _kind(compiled.roles)(model, compiled, fixed, outcomes, options)
        if wants_grid(problem) if adjustments.on_grid is None else adjustments.on_grid:
            # The sum is refused where the graph does not show the factors to be independent. The
            # fit then warns if Laplace's method has a false peak.
            with suppress(ModelError):
                problem = GridProblem(model, compiled, fixed, outcomes, options)
        problem.adjustments = replace(problem.adjustments, on_grid=isinstance(problem, GridProblem))
        return pinned(problem, adjustments.pins) if adjustments.pins else problem
    except ModelError:
        raise
    except (AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ModelError(
            f"The graph of {names(model.observed_RVs or model.potentials)} cannot be compiled "
            f"({type(error).__name__}: {error}). If `model.point_logps()` fails too, mend the "
            "model. If not, write that operation another way, and please report it."
        ) from error


def _kind(roles: Roles) -> type[ModelProblem]:
    if roles.latent:
        return LatentProblem
    return LossProblem if roles.losses else ModelProblem


def faithfully(
    work: Callable[[ModelProblem], Result], model: Any, options: Mapping[str, Any] | None = None
) -> Result:
    """Do some work on the model's problem; again, whenever it shows that an adjustment is due."""
    adjustments = Adjustments()
    problem = with_room(lambda cap: problem_of(model, options, replace(adjustments, cap=cap)))
    while True:
        try:
            return work(problem)
        except Readjust as signal:
            problem = problem_of(model, options, replace(problem.adjustments, **signal.changes))
        except Redundant as redundant:
            can_pin = not (
                problem.penalty or problem.compiled.roles.losses or problem.adjustments.pins
            )
            # With every coordinate pinned, there would be nothing to infer.
            can_pin &= len(redundant.flat) < problem.dimension
            if can_pin and (pins := find_pins(redundant)):
                problem = pinned(problem, pins)
            elif redundant.is_sure:
                raise ModelError(str(redundant)) from None
            else:
                problem.is_identified = True
