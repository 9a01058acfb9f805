"""Run one generated case, and say how it went."""

import time
import traceback
import warnings
from dataclasses import dataclass

import numpy as np

import pymc_im as pim
from grammar.cases import drawn_case
from grammar.oracles import ALWAYS, OTHERS, REFUSALS, Fit

ASKED = 2  # of the other queries, for each case
OUTCOMES = "right", "warned", "rightly refused", "refused", "silently wrong", "bare exception"
# These say that an answer may be wrong. Other warnings excuse nothing.
ADMISSIONS = (
    *("could not be verified", "did not converge", "equally high peaks", "is infinite"),
    *("is unbounded", "do not identify"),
)


@dataclass
class Verdict:
    seed: int
    case: str
    outcome: str = "right"
    query: str = ""
    detail: str = ""
    seconds: float = 0.0


def _is_ours(error):
    """Whether the package raised this itself, and did not merely let it through."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return isinstance(error, REFUSALS) and "pymc_im" in last.filename and "raise " in last.line


def trial(seed):
    """Return the worst outcome of a fit and its queries."""
    rng, began = np.random.default_rng(seed), time.process_time()
    case, fits = drawn_case(rng), []
    verdict = Verdict(seed, case.name)

    def fit_im(*_):
        fits.append(Fit.of(case))

    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        for query in (fit_im, *ALWAYS, *rng.choice(OTHERS, ASKED, replace=False)):
            try:
                query(*fits or [None], rng)
                continue
            except Exception as error:
                said = " ".join(str(w.message) for w in caught if w.category is pim.IMWarning)
                outcome = "refused" if _is_ours(error) else "bare exception"
                if outcome == "refused" and case.is_misread_by_pymc and not fits:
                    outcome = "rightly refused"
                place = traceback.extract_tb(error.__traceback__)[-1]
                if isinstance(error, AssertionError) and place.filename.endswith("oracles.py"):
                    outcome = "warned" if any(x in said for x in ADMISSIONS) else "silently wrong"
                if OUTCOMES.index(outcome) > OUTCOMES.index(verdict.outcome):
                    verdict = Verdict(seed, case.name, outcome, query.__name__, repr(error))
            if not fits:
                break
    verdict.seconds = time.process_time() - began
    return verdict
