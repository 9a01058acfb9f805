"""Run the speed benchmarks, on two otherwise idle cores. Name sections to run only those."""

import sys
from functools import partial

import backends
import bands
import checks
import costly
import refits
import scaling
import whole_fit
from timing import be_quiet

SECTIONS = {
    "warm": whole_fit.warm,
    "everyday": whole_fit.everyday,
    "costly": costly.whole,
    "observed": partial(costly.stages, 0),
    "stages": partial(costly.stages, 2000),
    "cold": whole_fit.cold,
    "change": whole_fit.change_point,
    "bands": bands.against_the_fit,
    "rows": bands.at_length,
    "check": checks.against_the_fit,
    "pbkrtest": checks.against_pbkrtest,
    "refit": refits.against_loops,
    "numba": backends.against_numba,
    "grid": scaling.against_grid,
    "cores": scaling.by_cores,
    "size": scaling.by_size,
    "steps": scaling.by_steps,
    "areas": scaling.by_areas,
    "dense": scaling.by_dense_latents,
    "lme4": refits.against_lme4,
    "groups": refits.by_groups,
}

if __name__ == "__main__":
    be_quiet()
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {', '.join(unknown)}. Choose from {', '.join(SECTIONS)}.")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
