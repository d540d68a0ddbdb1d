"""Each elementwise operation against XLA, on every pair of awkward values."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from .compare import assert_same, check, in_kernel, in_xla

FLOATS = ["float32", "float64"]
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
ORDER = "eq ne lt le gt ge max min"


def awkward(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        small = np.array([0, 1, 2, 3, 7, 8, 31, 32, 63, 64, 100, -1, -2, -7]).astype(dtype)
        return np.concatenate([small, np.array([low, low + 1, high - 1, high], dtype)])
    sizes = [0, 1e-30, 0.3, 0.5, 1, 1.5, 2, 2.5, 7, 127.5, 256, 2.0**31, 3e9, 2.0**63, 2e19, 1e30]
    return np.array([*sizes, np.inf, *np.negative(sizes), -0.0, -np.inf, np.nan], dtype)


def pairs(dtype):
    return np.array(list(itertools.product(awkward(dtype), repeat=2)), dtype).T


def table(unary, binary):
    def function(a, b):
        results = {name: getattr(lax, name)(a) for name in unary.split()}
        return results | {name: getattr(lax, name)(a, b) for name in binary.split()}

    return function


@pytest.mark.parametrize("dtype", FLOATS)
def test_floats(dtype):
    unary, binary = "neg abs sign floor ceil round is_finite sqrt square", "add sub mul div rem"
    named = table(unary, f"{binary} nextafter {ORDER}")
    others = lambda a, b: {
        "even": jnp.rint(a),
        "clamp": lax.clamp(b, a, b + 1),
        "cube": a**3,
        "copysign": jnp.copysign(a, b),
        "bits": jnp.where(a == a, lax.bitcast_convert_type(a, dtype.replace("float", "int")), 0),
    }
    function = lambda a, b: named(a, b) | others(a, b)
    found, expected = (run(function, *pairs(dtype)) for run in (in_kernel, in_xla))
    assert_same(found, expected)
    for name in "neg abs sign floor ceil round even sqrt add sub mul div rem copysign".split():  # noqa: SIM905
        zeros = expected[name] == 0
        assert (np.signbit(found[name]) == np.signbit(expected[name]))[zeros].all(), name


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="they are new in jax 0.12")
@pytest.mark.parametrize("dtype", FLOATS)
def test_angles_in_half_turns(dtype):
    x = np.concatenate([awkward(dtype), np.linspace(-5, 5, 801)], dtype=dtype)
    check(table("sinpi cospi tanpi", ""), x, x, ulps=4)


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers(dtype):
    unary = "neg sign bitwise_not population_count clz" + " abs" * (dtype[0] == "i")
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    binary = f"add sub mul div rem bitwise_and bitwise_or bitwise_xor {shifts} {ORDER}"
    others = lambda a, b: (a // b, a % b, a**3, a // 3, a % 4, a * 0, a - 1 + 2)
    check(lambda a, b: (table(unary, binary)(a, b), others(a, b)), *pairs(dtype))


def test_booleans():
    check(table("bitwise_not", f"bitwise_and bitwise_or bitwise_xor {ORDER}"), *pairs("bool"))


@pytest.mark.parametrize("dtype", ["bool", *FLOATS, *INTEGERS])
def test_conversions(dtype):
    convert = lambda x: {new: x.astype(new) for new in ["bool", *FLOATS, *INTEGERS]}
    check(convert, awkward(dtype))


@pytest.mark.parametrize("dtype", [*FLOATS, "int32", "uint8"])
def test_folding_constants_changes_nothing(dtype):
    named = table("neg sign", f"add sub mul div {ORDER}")
    constants = [np.array(x).astype(dtype) for x in (0, 1, -1, 2, 3)]
    constants += [np.array(x, dtype) for x in (np.inf, np.nan)] if dtype in FLOATS else []
    cases = lambda x, constants: [
        (named(x, c), named(c, x), named(c, constants[3]), named(x, x)) for c in constants
    ]
    found = in_kernel(lambda x: cases(x, constants), awkward(dtype))
    hidden = lambda x, constants: cases(x, list(constants))
    assert_same(found, in_xla(hidden, awkward(dtype), np.array(constants), shared=[1]))


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_numbers(dtype):
    a, b = (np.random.default_rng(0).normal(size=(2, 50, 2)) @ [1, 1j]).astype(dtype)
    unary = "neg abs real imag conj sign square sqrt exp log sin cos tanh"
    named = table(unary, "add sub mul div pow eq ne")
    others = lambda a, b: (a**-2, jnp.angle(a), jnp.where(a.real > 0, a, b), a.real * b, a + 1j)
    check(lambda a, b: (named(a, b), others(a, b)), a, b, ulps=16)
