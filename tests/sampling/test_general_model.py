"""Taking a model's numbers out of its graphs changes no logp and no gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_dpssm as dp
from pymc_dpssm._compat import UNCOMPILED_LOGP
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.sampling.functions import GraphFunction, TemplateCompiler, total
from pymc_dpssm.steps.initialization import ChainInitializer
from tests.support.helpers import PLAIN

pytestmark = pytest.mark.pymc
Y = np.sin(np.arange(15.0))


def bounded(k):
    upper = pm.Uniform("upper", 1, 2 + k)
    pm.Uniform("inside", 0, upper)
    pm.TruncatedNormal("one-sided", upper, upper / k, lower=-k)
    pm.Truncated("tail", pm.Gamma.dist(k, upper), lower=1)
    pm.Potential("stable", pt.log(1 + pt.exp(k * upper)) + upper**2 - upper**0.5 - k / upper)


def counts(k):
    rate = pm.Gamma("rate", k, 1)
    pm.Binomial("hits", 5 + k, pm.Beta("p", 1, k), observed=[0, 1, 5])
    pm.NegativeBinomial("events", mu=3 * rate, alpha=k, observed=np.arange(20))
    pm.Categorical("kind", pm.Dirichlet("shares", [1, k, 3]), observed=[0, 2, 2])


def multivariate(k):
    sds = pm.Exponential.dist(k, shape=2)
    factor = pm.LKJCholeskyCov("cov", n=2, eta=k, sd_dist=sds, compute_corr=True)[0]
    pm.MvNormal(
        "y", pm.ZeroSumNormal("mean", k, shape=2), chol=factor, observed=Y[:14].reshape(7, 2)
    )


def series(k):
    walk = pm.GaussianRandomWalk("walk", sigma=k, init_dist=pm.Normal.dist(0, k), shape=15)
    path = pytensor.scan(lambda e, x: x / k + e, walk, np.float64(0), return_updates=False)
    pm.Censored("y", pm.StudentT.dist(k, mu=path), -0.5, 0.5 * k, observed=np.clip(Y, -0.5, 0.5))


def mixed(k):
    parts = [pm.Normal.dist(pm.Normal("a", 0, k)), pm.Laplace.dist(k, 2)]
    pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=Y)
    pm.CustomDist("z", k, dist=lambda s, size: pt.exp(pm.Normal.dist(0, s, size=size)), initval=1)


def ours(k):
    base = dp.NormalInverseWishart(pm.Normal("mu"), k, 4, pm.HalfNormal("scale", k))
    system = dp.Level(dp.DPMixture("e", base=base, p_active=1 / k))
    system += dp.Autoregressive(pm.Uniform("coef", 0, 1 / k), dp.Gaussian(k))
    system += dp.Regression(pm.Data("x", Y[::-1] * k))
    dp.StateSpace("y", system, dp.Gaussian(k * pm.HalfNormal("sigma")), observed=Y)


@pytest.mark.parametrize(
    "declare",
    [
        bounded,
        counts,
        *(pytest.param(d, marks=pytest.mark.validate) for d in (multivariate, series, mixed, ours)),
    ],
)
def test_a_second_model_on_the_firsts_code_has_its_own_logp_and_gradient(declare):
    for k in (2, 3):
        with pm.Model() as model:
            declare(k)
        general, varied = TemplateCompiler(model).general, model.continuous_value_vars
        assert general.numbers
        varied = [v for v in varied if not v.name.startswith(("e_means", "e_covs"))]
        point = model.initial_point()
        point |= {value.name: point[value.name] + 0.1 for value in varied}
        logp = [total(general.terms.values())]
        found = GraphFunction(general, model.value_vars, logp, varied, UNCOMPILED_LOGP)(point)
        expected = [model.logp(), *pt.grad(model.logp(), varied)]
        expected = model.compile_fn(expected, inputs=model.value_vars, mode=PLAIN)(point)
        # PyMC computes with small whole numbers in single precision.
        for value, exact in zip(found, expected, strict=True):
            assert_allclose(value, exact, rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize("compiler", [TemplateCompiler, lambda model: PointCompiler(model, {})])
def test_a_start_may_have_more_terms_than_numpy_adds_at_once(compiler):
    with pm.Model() as model:
        for i in range(33):
            pm.Potential(f"term {i}", pm.Flat(f"x{i}") * i)
    initializer = ChainInitializer(model, [], 1, compiler(model))
    assert initializer.log_density({f"x{i}": np.array(2.0) for i in range(33)}) == 32 * 33
