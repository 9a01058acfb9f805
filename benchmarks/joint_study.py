"""The fitted joint contour against the truth and the exact one: ``joint_study.py [design ...]``.

The designs are those of the coverage study. For the shortfall, points with a fitted contour near
0.1 are screened by a rough exact contour. The worst are simulated afresh, which avoids a bias.
"""

import sys

import numpy as np
import pymc as pm
from coverage_study import DATASETS, DESIGNS, replicates_of
from timing import CORES, be_quiet, fit, show

import pymc_im as pim

COMPARED, POINTS, WORST = 3, 24, 2
ROUGH, PRECISE = 500, 6000


def shares(name):
    model, truth, _ = DESIGNS[name]()
    options = {"random_seed": 0, "cores": CORES, "progressbar": False, "bayes": False}
    options["replicates"] = replicates_of(name)
    study = pim.calibrate(truth, datasets=DATASETS, var_names=[], model=model, **options)
    return [f"{float((study['contour'].fillna(0) <= a).mean()):.1%}" for a in (0.01, 0.1, 0.5)]


def shortfall(name, seed):
    model, truth, _ = DESIGNS[name]()
    fixed = pm.do(model, {k: np.asarray(v, model[k].dtype) for k, v in truth.items()})
    outcome = model.observed_RVs[0].name
    model = pm.observe(model, {outcome: pm.draw(fixed[outcome], random_seed=seed)})
    idata = fit(model, seed, var_names=[], replicates=replicates_of(name))
    points = {k: np.concatenate(idata["posterior"][k].values) for k in truth}
    fitted = np.asarray(pim.contour(idata, points, model=model))
    rows = np.flatnonzero(np.abs(fitted - 0.1) < 0.03)[:POINTS]
    for stage, replicates in enumerate((ROUGH, PRECISE)):
        own = {k: values[rows] for k, values in points.items()}
        options = {"exact": True, "replicates": replicates, "random_seed": stage, "cores": CORES}
        gaps = np.asarray(pim.contour(idata, own, model=model, **options)) - fitted[rows]
        rows = rows[np.argsort(-gaps)[:WORST]]
    return gaps.max()


if __name__ == "__main__":
    be_quiet()
    rows = []
    for name in sys.argv[1:] or DESIGNS:
        rows.append([name, *shares(name), max(shortfall(name, k) for k in range(COMPARED))])
        print(*rows[-1], file=sys.stderr)
    show("The joint contour", ["design", "≤ 0.01", "≤ 0.1", "≤ 0.5", "shortfall"], rows)
