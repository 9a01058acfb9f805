"""Prior-free, calibrated inference for PyMC models: possibilistic inferential models (IMs)."""

from importlib.metadata import version

from pymc_im import families, losses
from pymc_im.bayes.calibrate import calibrate
from pymc_im.bayes.compare import compare_bayes
from pymc_im.declarations import IntervalCensored, Loss, Penalty, RandomCensored, declare
from pymc_im.errors import IMWarning, ModelError
from pymc_im.fit import fit_im
from pymc_im.model.truncation import watch_observed_data
from pymc_im.plots.contours import plot_contour, plot_necessity
from pymc_im.plots.diagnostics import plot_calibration, plot_tuning
from pymc_im.plots.intervals import plot_intervals
from pymc_im.plots.model_check import plot_model_check
from pymc_im.plots.predictions import plot_prediction
from pymc_im.queries.check_model import check_model
from pymc_im.queries.compare_models import compare_models
from pymc_im.queries.contours import check, contour
from pymc_im.queries.expectations import decide, lower_expectation, upper_expectation
from pymc_im.queries.hypotheses import necessity, possibility
from pymc_im.queries.marginals import interval, marginal, region
from pymc_im.queries.p_values import p_value
from pymc_im.queries.predict import predict
from pymc_im.queries.summary import summary

__version__ = version("pymc_im")
__all__ = [
    "IMWarning",
    "IntervalCensored",
    "Loss",
    "ModelError",
    "Penalty",
    "RandomCensored",
    "calibrate",
    "check",
    "check_model",
    "compare_bayes",
    "compare_models",
    "contour",
    "decide",
    "declare",
    "families",
    "fit_im",
    "interval",
    "losses",
    "lower_expectation",
    "marginal",
    "necessity",
    "p_value",
    "plot_calibration",
    "plot_contour",
    "plot_intervals",
    "plot_model_check",
    "plot_necessity",
    "plot_prediction",
    "plot_tuning",
    "possibility",
    "predict",
    "region",
    "summary",
    "upper_expectation",
]

watch_observed_data()
