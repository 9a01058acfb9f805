"""Families that approximate the IM's contour, for ``fit_im(family=...)``."""

from pymc_im.families.base import Family
from pymc_im.families.dirichlet import Dirichlet
from pymc_im.families.gaussian import Gaussian
from pymc_im.families.likelihood import Likelihood
from pymc_im.families.scaled import FitSummary, ScaledFamily

__all__ = ["Dirichlet", "Family", "FitSummary", "Gaussian", "Likelihood", "ScaledFamily"]
