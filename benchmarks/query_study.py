"""Run the generator of queries: ``query_study.py FIRST_SEED CASES``."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from timing import CORES, be_quiet, show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from grammar.trials import OUTCOMES, trial  # noqa: E402

SLOW_SECONDS = 30


def run(first_seed, cases):
    counts = Counter()
    with ProcessPoolExecutor(CORES) as pool:
        for verdict in pool.map(trial, range(first_seed, first_seed + cases)):
            counts[verdict.outcome] += 1
            if verdict.outcome != "right" or verdict.seconds > SLOW_SECONDS:
                print(verdict, flush=True)
    show(f"{cases} cases", ["outcome", "count"], [[name, counts[name]] for name in OUTCOMES])


if __name__ == "__main__":
    be_quiet()
    run(int(sys.argv[1]), int(sys.argv[2]))
