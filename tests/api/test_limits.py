"""A dense method refuses a large problem while it is traced, so before any matrix exists."""

import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import models, sets, steps

X = np.ones(1_000_000)  # a matrix would take 8 TB
ROW = trjax.Equality(jnp.sum)
WHOLE = trjax.Separable(trjax.Elements(jnp.sum, [np.arange(len(X))]))


def solve(function=jnp.sum, start=X, **keywords):
    return lambda: trjax.minimize(function, start, **keywords)


CALLS = {
    "Exact": solve(solver=trjax.TrustRegion(step=steps.Exact())),
    "Dogleg": solve(solver=trjax.TrustRegion(step=steps.Dogleg())),
    "BFGS": solve(solver=trjax.TrustRegion(models.BFGS(), steps.CG())),
    "SR1": solve(solver=trjax.TrustRegion(models.SR1())),
    "SQP": solve(solver=trjax.SQP(), constraints=ROW),
    "SQP, by its rows": solve(
        start=X[:2], solver=trjax.SQP(), constraints=trjax.Equality(lambda x: x[0] * X)
    ),
    "inner": solve(
        solver=trjax.AugmentedLagrangian(trjax.TrustRegion(models.BFGS())), constraints=ROW
    ),
    "search": solve(solver=trjax.GeneratingSetSearch()),
    "black box": solve(trjax.blackbox(np.sum)),
    "element": solve(WHOLE, solver=trjax.StructuredTrustRegion()),
    "Polyhedron": solve(constraints=sets.Polyhedron(X[None], upper=1)),
    "sets that join as a polyhedron": solve(constraints=[sets.Ordered(), sets.Simplex()]),
    "covariance": lambda: trjax.covariance(jnp.sin, X),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_is_refused_with_the_limit(name):
    with pytest.raises(ValueError, match="more than 10,000"):
        CALLS[name]()
