"""Diffrax, Equinox, Lineax, tinygp and trjax itself, inside a kernel."""

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
import scipy.linalg

import trjax

from .compare import check, in_kernel

RATES = np.array([[1.0, 0.5], [1.3, 0.4], [0.8, 0.7]])
TIMES = np.linspace(0.4, 2, 5)
FORWARD = diffrax.ForwardMode()


def solved(batch, *inputs):
    assert {each.route for each in trjax.explain(batch, *inputs)} == {"kernel"}
    return jax.jit(batch)(*inputs)


def decay(rates, solver=None, saveat=None, **options):
    field = lambda t, y, k: jnp.stack([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]])
    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), solver or diffrax.Tsit5(), 0.0, 2.0, 0.1, jnp.array([1.0, 0])),
        args=rates,
        saveat=saveat or diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
        **options,
    )


def exact(rates):
    matrix = np.array([[-rates[0], 0], [rates[0], -rates[1]]])
    return np.array([scipy.linalg.expm(t * matrix)[:, 0] for t in TIMES])


CURVES = np.array([exact(each) for each in RATES])
MODELS = {
    "forward": lambda k: decay(k, adjoint=FORWARD).ys,
    "default adjoint": lambda k: decay(k).ys,
    "dense": lambda k: jax.vmap(
        decay(k, saveat=diffrax.SaveAt(dense=True), adjoint=FORWARD, max_steps=64).evaluate
    )(TIMES),
    "implicit": lambda k: decay(k, diffrax.Kvaerno5(), adjoint=FORWARD).ys,
}


def test_adaptive_steps_and_their_limit():
    model = lambda k: decay(k, adjoint=FORWARD, max_steps=100).ys
    np.testing.assert_allclose(in_kernel(model, RATES), CURVES, atol=1e-7)
    with pytest.raises(Exception, match="maximum number of solver steps"):
        in_kernel(model, RATES * [[1], [1e4], [1]])


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_through_diffrax(name):
    fit = lambda y: trjax.least_squares(lambda k: MODELS[name](k) - y, np.array([1.1, 0.6])).x
    np.testing.assert_allclose(solved(jax.vmap(fit), CURVES), RATES, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["forward", "default adjoint"])
def test_minimising_through_diffrax(name):
    loss = lambda k, y: jnp.sum((MODELS[name](k) - y) ** 2)
    fit = lambda y: trjax.minimize(loss, np.array([1.1, 0.6]), y, tol=1e-8).x
    np.testing.assert_allclose(solved(jax.vmap(fit), CURVES), RATES, atol=1e-6)


@pytest.mark.thorough
def test_the_time_of_an_event():
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.5, optimistix.Newton(1e-10, 1e-10))
    half_life = lambda k: decay(k, saveat=diffrax.SaveAt(t1=True), event=event).ts[0]
    np.testing.assert_allclose(in_kernel(half_life, RATES), np.log(2) / RATES[:, 0], rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"diff": "unrolled", "max_steps": 3},
        {"solver": trjax.TrustRegion(model=trjax.models.Newton())},
    ],
)
def test_a_derivative_that_the_default_adjoint_lacks_names_the_remedy(options):
    loss = lambda k, y: jnp.sum((decay(k, diffrax.Heun()).ys - y) ** 2)
    rate = lambda y: trjax.minimize(loss, RATES[0], y, **options).x[0]
    with pytest.raises(TypeError, match=r"diffrax\.ForwardMode\(\)"):
        jax.eval_shape(jax.grad(rate), CURVES[0])


@pytest.mark.parametrize("kind", ["lax", "bounded", "checkpointed"])
def test_the_loops_of_equinox(kind):
    def powers(x):
        body = lambda c: (c[0] + 1, c[1] * x, c[2].at[c[0]].set(c[1]))
        start, options = (0, x, jnp.zeros(8)), {"max_steps": 8, "buffers": lambda c: c[2]}
        return jnp.sum(eqxi.while_loop(lambda c: c[1] < 9, body, start, kind=kind, **options)[2])

    derivative = jax.jacfwd(powers) if kind == "lax" else jax.grad(powers)
    inner_batch = lambda x: jax.vmap(powers)(x * jnp.array([1.0, 2.0]))
    check(lambda x: (derivative(x), inner_batch(x)), np.linspace(1.1, 5, 11), ulps=8)


def test_operations_that_ignore_vmap_see_one_problem():
    def function(x):
        marked = eqxi.nontraceable(eqxi.nonbatchable(eqxi.nondifferentiable_backward(x)))
        return marked, eqxi.unvmap_any(x > 6), eqxi.unvmap_all(x > 2), eqxi.unvmap_max(x)

    check(function, np.arange(12).reshape(4, 3))


@pytest.mark.parametrize("solver", [lineax.LU(), lineax.Cholesky(), lineax.CG(1e-12, 1e-12)])
def test_lineax(solver):
    def solve(matrix):
        operator = lineax.MatrixLinearOperator(matrix, lineax.positive_semidefinite_tag)
        return lineax.linear_solve(operator, jnp.ones(3), solver).value

    halves = np.random.default_rng(0).normal(size=(5, 3, 6))
    matrices = halves @ halves.mT
    np.testing.assert_allclose(in_kernel(solve, matrices), np.linalg.inv(matrices).sum(axis=2))
    with pytest.raises(Exception, match=r"non-finite|singular"):
        in_kernel(solve, 0 * matrices)


def logarithm(p):
    return trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0, tol=1e-12).x


def test_a_solve_inside_an_objective():
    invert = lambda y: trjax.least_squares(lambda p: logarithm(p) - y, 1.0, lower=0.1).x
    goals = np.linspace(-1, 1, 11)
    np.testing.assert_allclose(solved(jax.vmap(invert), goals), np.exp(goals), rtol=1e-8)


@pytest.mark.thorough
def test_a_batch_inside_an_objective_and_the_derivative_of_both():
    weights = np.array([0.5, 1.0, 2.0])  # their logarithms add up to zero
    loss = lambda p, y: jnp.sum((jax.vmap(logarithm)(p * weights) - y) ** 2)
    invert = lambda y: trjax.minimize(loss, 1.0, y, lower=0.1, tol=1e-10).x
    goals = np.linspace(-1, 1, 11)
    for each in solved(jax.vmap(jax.value_and_grad(invert)), goals):
        np.testing.assert_allclose(each, np.exp(goals), rtol=1e-7)


@pytest.mark.thorough
def test_tinygp():
    tinygp = pytest.importorskip("tinygp")
    random = np.random.default_rng(0)
    times, values = np.sort(random.uniform(0, 9, (3, 40))), random.normal(size=(3, 40))

    def loss(log_variance, times, values):
        variance = jnp.exp(log_variance)
        kernel = variance * tinygp.kernels.quasisep.Exp(1.0)
        return -tinygp.GaussianProcess(kernel, times, diag=variance).log_probability(values)

    fit = jax.vmap(lambda *data: jnp.exp(trjax.minimize(loss, 0.0, data).x))
    matrices = np.exp(-abs(times[:, None] - times[..., None])) + np.eye(40)
    variances = np.einsum("li,lij,lj->l", values, np.linalg.inv(matrices), values) / 40
    np.testing.assert_allclose(solved(fit, times, values), variances, rtol=1e-7)
    times[1, :2] = times[1, 1::-1]
    with pytest.raises(Exception, match="must be sorted"):
        jax.jit(fit)(times, values).block_until_ready()
