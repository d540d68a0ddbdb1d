import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import TrustRegion, models, radius

from ..helpers import central_difference, close


def test_all_four_orders_of_second_derivative_through_a_closure():
    def answer(p):
        return trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0, upper=9).x

    orders = [(a, b) for a in (jax.jacfwd, jax.jacrev) for b in (jax.jacfwd, jax.jacrev)]
    found = jax.jit(lambda p: (answer(p), [outer(inner(answer))(p) for outer, inner in orders]))(
        2.0
    )
    close(found[0], np.log(2))
    close(found[1], -0.25)


def test_aux_limited_runs_and_diff_none():
    def outputs(p, limit):
        function = lambda x: ((6 - p * x) ** 2 + 0 * x**4, {"twice": 2 * x + p, "count": 3})
        solver = TrustRegion(radius=radius.Classic(initial=1.0))
        keywords = {"has_aux": True, "max_steps": limit, "solver": solver}
        solution = trjax.minimize(function, 0.0, **keywords)
        constant = trjax.minimize(function, 0.0, diff="none", **keywords)
        return jnp.stack([solution.x, solution.aux["twice"], constant.x + constant.value])

    derivative = jax.jit(jax.jacrev(outputs))
    close(derivative(2.0, 100), (-1.5, -2, 0))
    # After one step x = 1, where -g_p / g_x = (12 - 4 p x) / (2 p^2).
    close(derivative(2.0, 1)[0], 0.5)


def test_a_large_problem_is_differentiated_without_a_matrix():
    size = 20_000
    weights = np.linspace(1, 3, size)

    def total(p):
        function = lambda x: jnp.sum(weights * x**2 / 2 - p * x) + jnp.sum(jnp.diff(x) ** 2)
        solution = trjax.minimize(function, np.zeros(size), upper=0.8)
        return jnp.sum(solution.x), solution.success

    both = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, success), gradient = both(1.0)
    assert success
    close(gradient, central_difference(lambda p: both(p)[0][0], 1.0, 1e-7), 1e-5)
    assert both.lower(1.0).compile().memory_analysis().temp_size_in_bytes < 100 * 8 * size


def test_shared_parameters_are_not_copied_for_each_lane():
    def total(weights, inputs):
        lane = lambda y: trjax.minimize(lambda x: jnp.sum((weights @ x - y) ** 2), np.zeros(2)).x
        return jnp.sum(jax.vmap(lane)(inputs))

    program = jax.make_jaxpr(jax.grad(total))(np.ones((77, 2)), np.ones((5000, 77)))
    assert "[5000,77,2]" not in str(program).replace("[5000,2,77]", "")


TIMES = np.linspace(0.2, 2, 6)


@jax.custom_vjp
def reverse_only(k):
    return jnp.exp(-k * TIMES)


reverse_only.defvjp(
    lambda k: (reverse_only(k), k), lambda k, out: (-jnp.sum(out * TIMES * jnp.exp(-k * TIMES)),)
)


def forward_only(k):
    def add_term(carry):
        index, term, total = carry
        term = -term * k * TIMES / index
        return index + 1, term, total + term

    start = (1, jnp.ones(6), jnp.ones(6))
    return jax.lax.while_loop(lambda carry: jnp.max(jnp.abs(carry[1])) > 1e-18, add_term, start)[2]


def by_diffrax(k):
    term, saves = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.002, 1.0, k, saveat=saves).ys


@pytest.mark.parametrize("model", [reverse_only, forward_only])
def test_one_way_models_are_fitted_and_differentiated(model):
    def fit(truth):
        return trjax.least_squares(lambda k: model(k) - jnp.exp(-truth * TIMES), 0.2).x

    close(jax.jit(jax.value_and_grad(fit))(0.7), (0.7, 1))


@pytest.mark.thorough
def test_a_diffrax_solve_is_fitted():
    close(trjax.least_squares(lambda k: by_diffrax(k) - np.exp(-0.7 * TIMES), 0.2).x, 0.7, 1e-5)


def test_an_objective_with_one_derivative_gets_a_secant_model():
    outside = lambda function, x: jax.pure_callback(function, x, x, vmap_method="sequential")
    cosh = jax.custom_jvp(lambda x: outside(np.cosh, x))
    cosh.defjvp(lambda x, dx: (cosh(*x), outside(np.sinh, *x) * dx[0]))
    fit = lambda p, **keywords: trjax.minimize(lambda x: cosh(x) - p * x, 0.0, **keywords).x
    close(fit(2.0), np.arcsinh(2))
    with pytest.raises(TypeError, match=r"models\.BFGS"):
        fit(2.0, solver=TrustRegion(models.Newton()))
    with pytest.raises(TypeError, match="second derivatives"):
        jax.jit(jax.grad(fit)).trace(2.0)
