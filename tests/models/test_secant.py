import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from trjax import models
from trjax.models import Move
from trjax.steps import Quadratic

from ..helpers import close, generators, random_symmetric

pytestmark = pytest.mark.thorough

MODELS = {"bfgs": models.BFGS(), "sr1": models.SR1(), "lbfgs": models.LBFGS(3)}


@functools.partial(jax.jit, static_argnums=0)
def learn_with_diagonal(name, steps, changes):
    model, ones, yes = MODELS[name], jnp.ones(5), jnp.asarray(True)
    turn = lambda memory, pair: (model.update(memory, Move(ones, *pair, yes, yes)), 0)
    memory = jax.lax.scan(turn, model.init(ones, ones), (steps, changes))[0]
    quadratic = Quadratic(ones, model.curvature(None, ones, memory))
    return quadratic.matrix(), quadratic.curvature.diagonal(ones)


def learn(name, steps, changes):
    return learn_with_diagonal(name, steps, changes)[0]


@pytest.mark.parametrize("name", MODELS)
@given(random=generators)
def test_the_secant_equation_holds(name, random):
    steps, hessian = random.normal(size=(7, 5)), random_symmetric(random, 5, 0.1)
    matrix = learn(name, steps, steps @ hessian)
    close(matrix, matrix.T)
    close(matrix @ steps[-1], hessian @ steps[-1], 1e-7)


@given(random=generators)
def test_sr1_recovers_an_indefinite_quadratic(random):
    steps, hessian = random.normal(size=(7, 5)), random_symmetric(random, 5)
    close(learn("sr1", steps, steps @ hessian), hessian, 1e-6)


@pytest.mark.parametrize("name", ["bfgs", "lbfgs"])
@given(random=generators)
def test_negative_curvature_leaves_the_model_definite(name, random):
    steps = random.normal(size=(7, 5))
    assert np.linalg.eigvalsh(learn(name, steps, steps @ random_symmetric(random, 5, -3)))[0] > 0


@given(random=generators)
def test_lbfgs_is_bfgs_on_its_last_pairs(random):
    steps = random.normal(size=(7, 5))
    changes = steps @ random_symmetric(random, 5, 0.1)
    matrix = np.diag(learn_with_diagonal("lbfgs", steps, changes)[1])
    for step, change in zip(steps[-3:], changes[-3:], strict=True):
        image = matrix @ step
        matrix += np.outer(change, change) / (step @ change) - np.outer(image, image) / (
            step @ image
        )
    close(learn("lbfgs", steps, changes), matrix)
