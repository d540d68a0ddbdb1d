"""Each mistake gets a message that names its cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import (
    Elements,
    Problem,
    Separable,
    StructuredTrustRegion,
    TrustRegion,
    cauchy,
    minimize,
    models,
    radius,
    sets,
    steps,
)

from ..helpers import rosenbrock

START = np.zeros(2)
ORACLE = sets.Oracle(lambda x, g, t: -t * g, lambda x, s: s)


def run(**keywords):
    return minimize(rosenbrock, START, **keywords)


def outside_jax(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


def foreign_state():
    problem = Problem(rosenbrock)
    state = jax.eval_shape(lambda: TrustRegion(models.BFGS()).init(problem, START))
    jax.eval_shape(lambda state: trjax.solve(problem, state), state)


MISTAKES = {
    "must return a scalar.*least_squares": lambda: minimize(lambda x: x, START),
    "has_aux=True": lambda: minimize(lambda x: (x[0], x), START),
    "must return a pair": lambda: run(has_aux=True),
    "returned None": lambda: minimize(lambda x: None, START),
    "real scalar": lambda: minimize(lambda x: x[0] * 1j, START),
    "non-empty array": lambda: trjax.least_squares(lambda x: x[:0], START),
    "jax.numpy": lambda: minimize(lambda x: np.exp(x).sum(), START),
    "math module": lambda: minimize(lambda x: math.exp(x[0]), START),
    "neither direction": lambda: minimize(outside_jax, START),
    "must be a function": lambda: minimize(START, rosenbrock),
    "no variables": lambda: minimize(rosenbrock, []),
    r"lower has shape \(3,\).*\(2,\)": lambda: run(lower=[0, 0, 0]),
    r"lower > upper at flat index 1: 2.0 > 1.0": lambda: run(lower=[0, 2], upper=1),
    "upper holds NaN": lambda: run(upper=np.nan),
    "lower holds inf": lambda: run(lower=np.inf),
    r"lower has the key 'c'.*'a', 'b'": lambda: minimize(sum, {"a": 1, "b": 2}, lower={"c": 0}),
    r"pytree prefix.*'b'": lambda: minimize(lambda x: x["a"], {"a": 1, "b": 2}, lower=(0, 0)),
    "tol must be None": lambda: run(tol=-1),
    "max_steps must not": lambda: run(max_steps=-1),
    "one integer": lambda: run(max_steps=2.5),
    "cannot be traced": lambda: jax.jit(lambda limit: run(max_steps=limit, history=True))(3),
    "diff must be": lambda: run(diff="adjoint"),
    "history must be": lambda: run(history="all"),
    "solver must be": lambda: run(solver="BFGS"),
    "loss must be one of": lambda: trjax.least_squares(jnp.sin, START, loss="l1"),
    "loss_scale must be": lambda: trjax.least_squares(jnp.sin, START, loss_scale=0),
    "more of them than": lambda: trjax.covariance(jnp.sin, START),
    r"Inequality\(rosenbrock\) needs lower, upper": lambda: trjax.Inequality(rosenbrock),
    r"constraints\[1\] \(Inequality\).upper has shape \(3,\).*\(2,\)": lambda: run(
        constraints=[trjax.Equality(jnp.sum), trjax.Inequality(jnp.sin, upper=np.ones(3))]
    ),
    r"constraints\[0\].*comparison": lambda: run(constraints=trjax.Equality(lambda x: x > 0)),
    r"constraints\[0\].*NumPy": lambda: run(constraints=trjax.Equality(lambda x: np.exp(x))),
    r"Inequality\(sin\), lower > upper": lambda: trjax.Inequality(jnp.sin, lower=1, upper=0),
    "no Equality.*SQP": lambda: run(constraints=trjax.Equality(jnp.sum), solver=TrustRegion()),
    "smooth conditions": lambda: run(constraints=sets.L1Ball(1), solver=trjax.SQP()),
    "10,000.*AugmentedLagrangian": lambda: minimize(
        rosenbrock, np.zeros(6000), constraints=trjax.Equality(jnp.cumsum), solver=trjax.SQP()
    ),
    "index 2 in group 0.*length 2": lambda: minimize(Separable(Elements(jnp.sum, [[1, 2]])), START),
    "index -1 is out of range": lambda: Elements(jnp.sum, [[0, -1]]),
    "must be integers.*float": lambda: Elements(jnp.sum, [[0.0, 1.0]]),
    "differ in length": lambda: Elements(jnp.sum, [[0, 1], [1]]),
    r"2 rows of indices.*\(3,\)": lambda: Elements(jnp.dot, [0, 1], {"weight": [1, 2, 3]}),
    r"element must be a scalar.*\(2,\)": lambda: minimize(
        Separable(Elements(jnp.sin, [[0, 1]])), START
    ),
    "one or more trjax.Elements": lambda: Separable(rosenbrock),
    "must be one array": lambda: minimize(Separable(Elements(jnp.sin, [0])), {"a": START}),
    "to be a trjax.Separable": lambda: run(solver=StructuredTrustRegion()),
    r"StructuredTrustRegion needs eta2 - eta1 >= mu1 \+ mu2": lambda: StructuredTrustRegion(
        eta2=0.1
    ),
    "0 < mu1 < mu2": lambda: StructuredTrustRegion(mu1=0.1, mu2=0.05),
    "gamma2 < 1 <= gamma3": lambda: StructuredTrustRegion(gamma3=0.9),
    "eta2 < eta3": lambda: StructuredTrustRegion(eta3=0.2),
    r"Newton\(\), SR1": lambda: StructuredTrustRegion(models.LBFGS()),
    "other parts": foreign_state,
    "needs residuals": lambda: run(solver=TrustRegion(models.GaussNewton())),
    r"model must be a part": lambda: TrustRegion(models.BFGS),
    r"10,000.*steps.CG": lambda: minimize(
        jnp.linalg.norm, np.ones(10_001), solver=TrustRegion(step=steps.Exact())
    ),
    r"10,000.*LBFGS": lambda: minimize(
        rosenbrock, np.zeros(10**6), solver=TrustRegion(models.SR1())
    ),
    "never forms.*CG": lambda: run(solver=TrustRegion(models.LBFGS(), steps.Exact())),
    "only on bounds.*Armijo": lambda: run(
        constraints=sets.Ball(1), solver=TrustRegion(cauchy=cauchy.Breakpoints())
    ),
    "Oracle lacks.*InexactArmijo": lambda: run(
        constraints=ORACLE, solver=TrustRegion(cauchy=cauchy.Goldstein())
    ),
    "keywords lower and upper": lambda: run(constraints=ORACLE, lower=0),
    "not with another set": lambda: run(constraints=[ORACLE, sets.Ball(1)]),
    r"constraints\[1\] must be": lambda: run(constraints=[sets.Ball(1), {"type": "eq"}]),
    "3 columns.*2 variables": lambda: run(constraints=sets.Polyhedron(np.ones((1, 3)), 0)),
    "A has 1 rows": lambda: sets.Polyhedron(np.ones((1, 3)), [0, 0]),
    "needs lower, upper or both": lambda: sets.Polyhedron(np.eye(2)),
    "Polyhedron's lower > upper": lambda: sets.Polyhedron(np.eye(2), 1, 0),
    r"\(Ball\).center has shape": lambda: run(constraints=sets.Ball(1, [0, 0, 0])),
    "Projection's fn must return": lambda: run(constraints=sets.Projection(lambda x: x[0])),
    "preconditioner must return": lambda: run(solver=TrustRegion(step=steps.CG(jnp.sum))),
    "preconditioner must be a function": lambda: steps.CG(np.eye(2)),
    "0 <= radius": lambda: sets.Ball(-1),
    "0 < initial": lambda: radius.Classic(initial=0),
    "0 < weight <= 1": lambda: radius.Recursive(1.5),
    "sum to 1": lambda: radius.Window([0.5, 0.2]),
    "weights >= 0": lambda: radius.Window([1.5, -0.5]),
    "0 <= weight <= 1": lambda: trjax.Nonmonotone(5, 2),
    "Python integer": lambda: models.LBFGS(2.5),
    "decrease < curvature": lambda: cauchy.Goldstein(decrease=0.95),
    "0 < shrink < 1": lambda: cauchy.InexactArmijo(shrink=1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_message(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_traced_mistakes_are_invalid_and_throw_raises():
    @jax.jit
    def lane(options, throw_away):
        lower, tol, scale, initial = options
        solver = TrustRegion(radius=radius.Classic(initial))
        keywords = {"lower": lower, "upper": 1, "tol": tol, "loss_scale": scale, "solver": solver}
        status = trjax.least_squares(lambda x: x - 0.5, 0.0, **keywords).status
        return status, trjax.minimize(lambda x: x**2 * throw_away, 1.0, throw=True).x

    good = np.array([0, 1e-9, 1, 1])
    assert lane(good, 1.0)[0] == trjax.Status.CONVERGED
    for index, wrong in enumerate((2, -1, 0, -1)):
        assert lane(np.where(np.arange(4) == index, wrong, good), 1.0)[0] == trjax.Status.INVALID
    with pytest.raises(Exception, match="NONFINITE"):
        jax.block_until_ready(lane(good, np.nan))


def test_throw_outside_jit():
    assert run(throw=True).success
    with pytest.raises(RuntimeError, match=r"MAX_STEPS.*Raise max_steps"):
        run(max_steps=1, throw=True)


@pytest.mark.parametrize("most", [np.inf, 10**9, 2**63 - 1])
@pytest.mark.parametrize("keeping", [{"history": True}, {"diff": "unrolled"}])
def test_steps_that_are_kept_need_a_limit(most, keeping):
    with pytest.raises(ValueError, match=r"max_steps.*memory"):
        trjax.minimize(jnp.square, 1.0, max_steps=most, **keeping)
