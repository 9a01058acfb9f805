"""Run the generator of faults: ``faults_study.py FIRST_SEED DATASETS [design ...]``.

An odd seed writes each model again with a redundant parameter or a discrete latent.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice
from pathlib import Path

import numpy as np
from timing import CORES, be_quiet, show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from faults.designs import DESIGNS  # noqa: E402
from faults.trials import other_kinds, trial, variants  # noqa: E402

SLOW_SECONDS = 10


def run(first_seed, datasets, names):
    jobs = islice(
        (
            (name, seed, (variants, other_kinds)[seed % 2])
            for seed in count(first_seed)
            for name in names
        ),
        datasets,
    )
    verdicts = []
    with ProcessPoolExecutor(CORES) as pool:
        for verdict in pool.map(trial, *zip(*jobs, strict=True)):
            verdicts.append(verdict)
            if verdict.is_fault or verdict.warned or verdict.seconds > SLOW_SECONDS / 2:
                print(verdict, flush=True)
    seconds = [v.seconds for v in verdicts]
    counts = {
        "Too narrow, with no warning": sum(bool(v.narrow) and not v.warned for v in verdicts),
        "Changed by a rewriting, with no warning": sum(
            bool(v.changed) and not v.warned for v in verdicts
        ),
        "Warned of an end": sum(v.warned for v in verdicts),
        "Refused, falsely": sum(v.falsely_refused for v in verdicts),
        "Refused, as unbounded, rightly": sum(
            bool(v.refusal) and not v.falsely_refused for v in verdicts
        ),
        f"Over {SLOW_SECONDS} s": sum(s > SLOW_SECONDS for s in seconds),
        "Median seconds": np.median(seconds),
        "Most seconds": max(seconds),
    }
    show(f"{datasets} data sets from {len(names)} designs", ["", "count"], counts.items())


if __name__ == "__main__":
    be_quiet()
    run(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:] or list(DESIGNS))
