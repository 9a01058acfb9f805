"""Every built-in distribution as the likelihood, on data that PyMC itself simulated."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import fit

import pymc_im as pim

ROWS = 60
PRIORS = {"real": pm.Flat, "positive": pm.HalfFlat, "unit": lambda name: pm.Uniform(name, 0, 1)}
COVARIANCE = np.array([[1.0, 0.4], [0.4, 1.0]])


def simplex(p):
    return pt.stack([p, (1 - p) / 3, 2 * (1 - p) / 3])


# Each takes `r`, `s` and `u`, which return a real, a positive and a unit parameter with that truth.
UNIVARIATE = {
    "AsymmetricLaplace": lambda r, s, u: dict(kappa=1.5, mu=r(1), b=s(2)),
    "Bernoulli": lambda r, s, u: dict(p=u(0.3)),
    "Beta": lambda r, s, u: dict(alpha=s(2), beta=s(3)),
    "BetaBinomial": lambda r, s, u: dict(n=12, alpha=s(1.5), beta=s(2)),
    "Binomial": lambda r, s, u: dict(n=7, p=u(0.3)),
    "Categorical": lambda r, s, u: dict(p=simplex(u(0.3))),
    "Cauchy": lambda r, s, u: dict(alpha=r(1), beta=s(2)),
    "Censored": lambda r, s, u: dict(dist=pm.Normal.dist(r(0), s(1)), lower=-0.5, upper=None),
    "ChiSquared": lambda r, s, u: dict(nu=s(4)),
    "DiscreteWeibull": lambda r, s, u: dict(q=u(0.8), beta=s(1.2)),
    "ExGaussian": lambda r, s, u: dict(mu=r(1), sigma=1, nu=s(3)),
    "Exponential": lambda r, s, u: dict(lam=s(2)),
    "Gamma": lambda r, s, u: dict(alpha=s(2), beta=s(3)),
    "Geometric": lambda r, s, u: dict(p=u(0.3)),
    "Gumbel": lambda r, s, u: dict(mu=r(1), beta=s(2)),
    "HalfCauchy": lambda r, s, u: dict(beta=s(2)),
    "HalfNormal": lambda r, s, u: dict(sigma=s(2)),
    "HalfStudentT": lambda r, s, u: dict(nu=3, sigma=s(2)),
    "HurdleGamma": lambda r, s, u: dict(psi=u(0.7), alpha=s(3), beta=s(1)),
    "HurdleLogNormal": lambda r, s, u: dict(psi=u(0.7), mu=r(0), sigma=s(1)),
    "HurdleNegativeBinomial": lambda r, s, u: dict(psi=u(0.7), mu=s(4), alpha=2),
    "HurdlePoisson": lambda r, s, u: dict(psi=u(0.7), mu=s(4)),
    "InverseGamma": lambda r, s, u: dict(alpha=s(3), beta=s(2)),
    "Kumaraswamy": lambda r, s, u: dict(a=s(2), b=s(3)),
    "Laplace": lambda r, s, u: dict(mu=r(1), b=s(2)),
    "LogNormal": lambda r, s, u: dict(mu=r(1), sigma=s(0.5)),
    "Logistic": lambda r, s, u: dict(mu=r(1), s=s(2)),
    "LogitNormal": lambda r, s, u: dict(mu=r(0.5), sigma=s(1)),
    "Mixture": lambda r, s, u: dict(w=[0.4, 0.6], comp_dists=[pm.Poisson.dist(s(1)), pm.Poisson.dist(20)]),
    "Moyal": lambda r, s, u: dict(mu=r(1), sigma=s(2)),
    "NegativeBinomial": lambda r, s, u: dict(mu=s(6), alpha=s(1.5)),
    "Normal": lambda r, s, u: dict(mu=r(1), sigma=s(2)),
    "NormalMixture": lambda r, s, u: dict(w=[0.4, 0.6], mu=pt.stack([r(-3), 3]), sigma=s(1)),
    "OrderedLogistic": lambda r, s, u: dict(eta=r(0.3), cutpoints=np.array([-1.0, 1]), compute_p=False),
    "OrderedProbit": lambda r, s, u: dict(eta=r(0.3), cutpoints=np.array([-1.0, 1]), compute_p=False),
    "Pareto": lambda r, s, u: dict(alpha=s(3), m=s(2)),
    "Poisson": lambda r, s, u: dict(mu=s(3)),
    "Rice": lambda r, s, u: dict(nu=s(4), sigma=s(1)),
    "SkewNormal": lambda r, s, u: dict(mu=r(1), sigma=s(2), alpha=3),
    "SkewStudentT": lambda r, s, u: dict(a=3, b=2, mu=r(1), sigma=s(2)),
    "StudentT": lambda r, s, u: dict(nu=4, mu=r(1), sigma=s(2)),
    "Triangular": lambda r, s, u: dict(lower=0, upper=1, c=u(0.4)),
    "Truncated": lambda r, s, u: dict(dist=pm.Exponential.dist(s(1)), lower=0.2, upper=4),
    "TruncatedNormal": lambda r, s, u: dict(mu=r(1), sigma=1, lower=0),
    "Uniform": lambda r, s, u: dict(lower=0, upper=s(3)),
    "VonMises": lambda r, s, u: dict(mu=0.5, kappa=s(3)),
    "Wald": lambda r, s, u: dict(mu=s(2), lam=s(3)),
    "Weibull": lambda r, s, u: dict(alpha=s(2), beta=s(3)),
    "ZeroInflatedBinomial": lambda r, s, u: dict(psi=u(0.7), n=10, p=u(0.5)),
    "ZeroInflatedNegativeBinomial": lambda r, s, u: dict(psi=u(0.7), mu=s(8), alpha=4),
    "ZeroInflatedPoisson": lambda r, s, u: dict(psi=u(0.7), mu=s(4)),
}  # fmt: skip
OTHERS = {
    "AR": (lambda r, s, u: dict(rho=[r(0.5)], sigma=s(1), init_dist=pm.Normal.dist()), (ROWS,)),
    "Dirichlet": (lambda r, s, u: dict(a=s(8) * simplex(u(0.3))), (20, 3)),
    "DirichletMultinomial": (lambda r, s, u: dict(n=20, a=s(4) * simplex(u(0.3))), (30, 3)),
    "EulerMaruyama": (lambda r, s, u: dict(dt=0.5, sde_fn=lambda x, k: (-k * x, 1.0), sde_pars=(r(1),), init_dist=pm.Normal.dist()), (ROWS,)),
    "GARCH11": (lambda r, s, u: dict(omega=s(1), alpha_1=0.3, beta_1=0.2, initial_vol=1.0), (ROWS,)),
    "GaussianRandomWalk": (lambda r, s, u: dict(mu=r(0.2), sigma=s(1), init_dist=pm.Normal.dist()), (ROWS,)),
    "KroneckerNormal": (lambda r, s, u: dict(mu=r(1) * np.ones(4), covs=[COVARIANCE] * 2, sigma=0.5), (10, 4)),
    "MatrixNormal": (lambda r, s, u: dict(mu=r(1) * np.ones((10, 2)), rowcov=s(2) * np.eye(10), colcov=COVARIANCE), (10, 2)),
    "Multinomial": (lambda r, s, u: dict(n=10, p=simplex(u(0.3))), (20, 3)),
    "MvGaussianRandomWalk": (lambda r, s, u: dict(mu=r(0.2) * np.ones(2), cov=COVARIANCE, init_dist=pm.MvNormal.dist(np.zeros(2), COVARIANCE)), (30, 2)),
    "MvNormal": (lambda r, s, u: dict(mu=r(1) * np.ones(2), cov=s(2) * COVARIANCE), (30, 2)),
    "MvStudentT": (lambda r, s, u: dict(nu=4, mu=r(1) * np.ones(2), scale=s(2) * COVARIANCE), (30, 2)),
    "MvStudentTRandomWalk": (lambda r, s, u: dict(nu=4, mu=r(0.2) * np.ones(2), scale=COVARIANCE, init_dist=pm.MvNormal.dist(np.zeros(2), COVARIANCE)), (30, 2)),
    "OrderedMultinomial": (lambda r, s, u: dict(eta=r(0.3), cutpoints=np.array([-1.0, 1]), n=10, compute_p=False), (20, 3)),
    "RandomWalk": (lambda r, s, u: dict(init_dist=pm.Normal.dist(), innovation_dist=pm.Logistic.dist(r(0), s(1))), (ROWS,)),
    "StickBreakingWeights": (lambda r, s, u: dict(alpha=s(2), K=3), (20, 4)),
    "ZeroSumNormal": (lambda r, s, u: dict(sigma=s(2)), (20, 3)),
}  # fmt: skip
CASES = {**{name: (arguments, (ROWS,)) for name, arguments in UNIVARIATE.items()}, **OTHERS}


def distribution(name):
    return getattr(pm, name, None) or getattr(pm.distributions.timeseries, name)


def model_of(name):
    arguments, shape = CASES[name]
    known = arguments(*[lambda value: pt.constant(value, dtype="float64")] * 3)
    known.pop("compute_p", None)
    with pytensor.config.change_flags(cxx=""):
        data = pm.draw(
            distribution(name).dist(**known, shape=shape), random_seed=1, mode="FAST_COMPILE"
        )
    truth = {}

    def parameter(kind):
        def make(value):
            truth[label := f"p{len(truth)}"] = value
            return PRIORS[kind](label)

        return make

    with pm.Model() as model:
        distribution(name)("y", **arguments(*map(parameter, PRIORS)), observed=data, shape=shape)
    return model, truth


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_fits_and_passes_check(name):
    model, truth = model_of(name)
    idata = fit(model, replicates=400, var_names=[])
    pim.check(idata, points=8, replicates=300, model=model)
    assert pim.contour(idata, truth, model=model) > 1e-3
    with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
        warnings.simplefilter("ignore")
        fixed = pm.do(model, {key: np.float64(value) for key, value in idata["mle"].items()})
        expected = fixed.observedlogp.eval(mode="FAST_COMPILE")
    if name not in ("Uniform", "Pareto"):  # Their maxima lie on a wall, which rounding can cross.
        assert float(idata["im"]["max_log_likelihood"]) == pytest.approx(expected, abs=1e-6)


def test_every_other_distribution_is_listed_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
    exported = [
        name
        for name in pm.distributions.__all__
        if inspect.isclass(getattr(pm.distributions, name))
    ]
    abstract = {
        "Continuous",
        "Discrete",
        "Distribution",
        "SymbolicRandomVariable",
        "Lognormal",
        "DensityDist",
    }
    assert [
        name for name in exported if name not in {*CASES, *abstract} and f"`{name}`" not in manual
    ] == []
