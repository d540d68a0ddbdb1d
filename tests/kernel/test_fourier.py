"""Fourier transforms, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name

from trjax.kernel import Program, compiler
from trjax.kernel.graph import uses
from trjax.kernel.rules.translate import SEED

from .compare import assert_same, check, in_kernel, in_scalar_kernel, listing_of

thorough = lambda *values: pytest.param(*values, marks=pytest.mark.thorough)


def transforms(fft, x, axes=(-1,)):
    """The spectrum of the last is not that of a real signal."""
    z, shape = x + 1j * abs(x) * x[..., ::-1], [x.shape[axis] for axis in axes]
    whole = [f(z, axes=axes, norm="ortho") for f in (fft.fftn, fft.ifftn)]
    return *whole, fft.rfftn(x, axes=axes, norm="ortho"), fft.irfftn(z, shape, axes, "ortho")


def compare(shape, dtype="float64", axes=(-1,), run=in_kernel):
    x = np.random.default_rng(0).normal(size=(3, *shape)).astype(dtype)
    found, exact = (
        run(lambda x: transforms(jnp.fft, x, axes), x),
        transforms(np.fft, x.astype("f8"), axes),
    )
    assert_same(found, [y.astype(x.dtype) for x, y in zip(found, exact, strict=True)], 12, 1.0)


@pytest.mark.parametrize(
    "length",
    [1, 2, 7, 58, 60, 256, *map(thorough, [3, 4, 6, 16, 23, 29, 46, 105, 242, 1000, 1009, 4096])],
)
def test_each_kind_of_length(length):
    compare((length,))


@pytest.mark.parametrize(
    ("shape", "dtype", "axes"),
    [
        ((2, 6, 5), "float32", (-2, -1)),
        thorough((3, 40, 4, 6), "float64", (-3, -2, -1)),
        thorough((31, 3), "float64", (-2,)),
        thorough((50, 2, 9), "float64", (-1,)),
        thorough((2, 1018), "float32", (-1,)),
    ],
)
def test_several_axes_and_single_precision(shape, dtype, axes):
    compare(shape, dtype, axes)


@pytest.mark.thorough
def test_outside_a_batch():
    compare((2, 48), run=in_scalar_kernel)


def blurred(p, length=40):
    t = np.arange(length) / length
    spectrum = jnp.fft.rfft(p[0] * jnp.exp(-t / p[2])) * jnp.fft.rfft(np.cos(t))
    return jnp.fft.irfft(spectrum, length) + p[1]


@pytest.mark.parametrize("length", [40, thorough(9), thorough(31)])
def test_derivatives(length):
    def function(p):
        total = lambda p: jnp.mean(jnp.sin(blurred(p, length)))
        return jax.grad(total)(p), jax.hessian(total)(p)

    check(function, np.random.default_rng(0).uniform(0.2, 0.6, (3, 3)), ulps=500, scale=10.0)


@pytest.mark.parametrize("length", [40, thorough(6)])
def test_a_variable_that_enters_after_the_transform(length):
    def jacobian(p):
        along = lambda seed: jax.jvp(lambda p: blurred(p, length), (p,), (seed,))[1]
        return jax.vmap(along)(checkpoint_name(jnp.eye(3), SEED))

    check(jacobian, np.random.default_rng(0).uniform(0.2, 0.6, (3, 3)), ulps=50, scale=10.0)


def test_the_code_grows_with_the_logarithm_of_the_length():
    short, long = (listing_of(jnp.fft.rfft, np.ones(2**n)).count("\n") for n in (7, 16))
    assert long < 4 * short


def test_a_constant_is_transformed_outside_the_loop():
    def function(x, pulse):
        return jax.lax.fori_loop(0, 100, lambda _, x: x * jnp.fft.fft(pulse).real, x)

    program = Program(jax.make_jaxpr(function)(np.ones(128), np.ones(128)))
    nodes = uses(compiler.translate(program, [(), ()], [0]).outputs)
    assert sum(each.op == "mul" and each.region.depth > 0 for each in nodes) == 1
