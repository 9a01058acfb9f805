"""Test whether several samples share one distribution, by Neyman's smooth test.

Each statistic is replaced by its rank among all of them. If there is one distribution, each
sample's mean of an orthonormal polynomial of the ranks is about normal, with mean zero.
"""

import numpy as np
from scipy.special import chdtrc

from pymc_im.arrays import Array
from pymc_im.engine.options import OPTIONS

DECIMALS = 2  # to which roots are ranked, so that the refits' error breaks no tie
DEGENERATE = 1e-9  # a polynomial with less variance is dropped, as with few distinct values


def shape_scores(samples: list[Array]) -> Array:
    """Return each sample's means. If all agree, their variance is one over the sample's size."""
    pooled = np.round(np.sqrt(np.concatenate(samples)), DECIMALS)
    _, inverse, counts = np.unique(pooled, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2) / len(pooled)
    basis = np.polynomial.legendre.legvander(2 * ranks - 1, OPTIONS.degree)[:, 1:]
    basis -= counts @ basis / len(pooled)
    variances, vectors = np.linalg.eigh(basis.T * counts @ basis / len(pooled))
    kept = variances > DEGENERATE
    scores = (basis @ vectors[:, kept] / np.sqrt(variances[kept]))[inverse]
    splits = np.cumsum([len(sample) for sample in samples])[:-1]
    return np.array([part.mean(axis=0) for part in np.split(scores, splits)])


def agree(samples: list[Array]) -> bool:
    scores = shape_scores(samples)
    freedom = scores.size - scores.shape[1]
    total = np.sum([len(sample) for sample in samples] @ scores**2)
    return freedom == 0 or bool(chdtrc(freedom, total) > OPTIONS.disagreement)
