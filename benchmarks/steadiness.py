"""How far the ends of awkward models move with the seed: ``steadiness.py [SEEDS [model ...]]``.

For each model, the table has the worst of all ends of the 90% intervals with each kind of tails.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import cases
import numpy as np
from scipy import stats
from timing import CORES, be_quiet, fit, show

import pymc_im as pim

TAILS = "likelihood", "equal", "upper", "lower"
MODELS = {build.__name__: cache(build) for build in cases.small_samples.MODELS}


def one_seed(name, seed):
    """Return the ends, their stated errors and whether a warning named them, and the seconds."""
    model, wanted = MODELS[name]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        idata = fit(model, seed, cores=1, draws=1, var_names=wanted)
        seconds, found = time.process_time() - began, []
        table = pim.summary(idata)
        reaches = table[["lower", "upper"]].sub(table["mle"], axis=0).abs()
        units = reaches.replace([0, np.inf], np.nan).mean(axis=1) / stats.norm.isf(0.05)
        for tails in TAILS:
            table = pim.summary(idata, tails=tails, mc_error=True)
            said = " ".join(str(w.message) for w in caught if "seed" in str(w.message))
            del caught[:]
            said += " ".join(w for w in table.attrs["warnings"] if "seed" in w) * (
                tails == TAILS[0]
            )
            for label, row in table.iterrows():
                unit = units[label]
                for end in ("lower", "upper"):
                    warned = f"the {end} end of {label}" in said
                    found.append([row[end], row[f"{end}_mc_error"], warned, unit])
    return found, seconds, int(idata["im"]["simulated_datasets"])


def run(seeds, names):
    rows = []
    with ProcessPoolExecutor(CORES) as pool:
        for name in names:
            found, seconds, counts = zip(
                *pool.map(one_seed, [name] * seeds, range(seeds)), strict=True
            )
            ends, stated, warned, units = np.array(found).T
            ends, stated = (x / np.median(units, axis=1, keepdims=True) for x in (ends, stated))
            finite = np.isfinite(ends).all(axis=1) & np.isfinite(stated).all(axis=1)
            spreads, stated, warned = (
                ends[finite].std(axis=1, ddof=1),
                stated[finite],
                warned[finite],
            )
            silent = spreads[warned.mean(axis=1) < 1 / 2].max(initial=0)
            ratios = spreads[spreads > 1e-3] / stated.mean(axis=1)[spreads > 1e-3]
            worst = [spreads.max(), silent, ratios.max(initial=0), warned.mean()]
            rows.append([name, *worst, np.mean(seconds), int(np.mean(counts))])
    header = ["spread", "with no warning", "÷ mc_error", "share warned", "seconds", "data sets"]
    show(f"Ends over {seeds} seeds, in standard errors", ["model", *header], rows)


if __name__ == "__main__":
    be_quiet()
    run(int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or list(MODELS))
