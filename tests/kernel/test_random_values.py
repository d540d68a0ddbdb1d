"""Seeded random programs that round: each value may be used many times, reduced and compared.

They mix floats with integers, guard what would trap, and take derivatives. XLA also runs each lane
on slightly changed inputs, which shows how much of a difference rounding can explain.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.kernel import unrolling

from .compare import in_kernel, in_scalar_kernel

LANES, NEIGHBOURS = 11, 8
SHORT, LONG = [2, 3, 5, 12], [33, 40, 100, 150]
INTEGERS = ["int32", "int32", "int64", "uint32", "uint64", "int8", "uint16"]


class Values:
    """What a program has computed so far."""

    def __init__(self, seed, values):
        self.rng, self.values = np.random.default_rng(seed), list(values)

    def choose(self, *options):
        return options[self.rng.integers(len(options))]

    def pick(self, kinds, like=None):
        """Mostly a recent one."""
        found = [x for x in self.values if x.dtype.kind in kinds]
        x = found[-1 - min(self.rng.geometric(0.4) - 1, len(found) - 1)]
        if like is None or x.shape == np.shape(like):
            return x
        if x.shape[::-1] == np.shape(like):
            return x.T
        if x.ndim < np.ndim(like) and x.shape in ((), like.shape[1:]):
            return jnp.broadcast_to(x, like.shape)
        if x.shape == np.shape(like)[:1]:
            return jnp.broadcast_to(x[:, None], like.shape)
        return jnp.resize(x, np.shape(like))

    def array(self):
        x = self.pick("f")
        arrays = [each for each in self.values if each.ndim and each.dtype == x.dtype]
        return x if x.ndim else x * self.choose(*arrays)

    def grow(self, count, depth):
        for _ in range(count):
            steps = [arithmetic] * 3 + [moved, reduced, compared, compared, integers, guarded]
            result = self.choose(*steps, *[controlled] * (depth > 0))(self, depth)
            self.values.append(result if result.size <= 2000 else result[:, 0])
        return self


def arithmetic(values, _):
    a = values.pick("f")
    other = lambda kinds="f": values.pick(kinds, a)
    known = lambda: values.rng.normal(size=a.shape).astype(a.dtype)
    return values.choose(
        lambda: a * other(),
        lambda: a * other() - other(),
        lambda: other() - a * known(),
        lambda: -(a * 0.7) + other() * other(),
        lambda: known() * 0.3 + a,
        lambda: a + other(),
        lambda: a / (1 + other() ** 2),
        lambda: jnp.sin(a) * other() + 0.1,
        lambda: jnp.exp(-abs(a)),
        lambda: jnp.maximum(a, other()),
        lambda: jnp.where(other("b"), a * 1.1, other()) + 0.3,
        lambda: a * (other("iu") % 5).astype(a.dtype) + 0.2,
        lambda: ((a + 0.6j) * (other() - 1j * a)).real,
    )()


def moved(values, _):
    a = values.array()
    axis, index = int(values.rng.integers(a.ndim)), values.pick("iu").ravel().astype("int32")
    return values.choose(
        lambda: a.T,
        lambda: jnp.flip(a, axis),
        lambda: jnp.roll(a, 3, axis),
        lambda: jnp.diff(a, axis=axis, prepend=0.5),
        lambda: a.ravel(),
        lambda: a[-1],
        lambda: a[index[0]],
        lambda: a[index],
        lambda: a.at[index[0]].set(a[0] * 0.3),
        lambda: a.at[index].add(a[index] * 0.3),
        lambda: jnp.concatenate([a[1:] * 0.3, a[:1]]) + a,
        lambda: a.ravel()[:40, None] - values.array().ravel()[:35],
        lambda: jnp.sort(a, axis),
    )()


def reduced(values, _):
    a = values.array()
    axis = values.choose(None, *range(a.ndim))
    return values.choose(
        lambda: values.choose(jnp.sum, jnp.mean, jnp.max, jnp.min)(a, axis),
        lambda: values.choose(jnp.argmax, jnp.argmin)(a, axis),
        lambda: a @ values.pick("f", a).T,
        lambda: jnp.sum(a * values.pick("f", a), axis),
        lambda: jnp.cumsum(a, axis),
        lambda: values.choose(lax.cummax, lax.cumlogsumexp)(a, axis or 0),
        lambda: jax.nn.softmax(a, axis),
        lambda: a / (1 + abs(a).max(axis, keepdims=True)),
        lambda: jnp.sum(values.pick("b", a), axis, "int32"),
    )()


def compared(values, _):
    """Most of these compare a value with itself, by way of another loop or another index."""
    a = values.array()
    axis = int(values.rng.integers(a.ndim))
    flat, top = a.ravel(), a.max(axis, keepdims=True)
    return values.choose(
        lambda: a < values.pick("f", a),
        lambda: jnp.floor(3 * jnp.clip(a, -9, 9) + 0.37).astype("int32"),
        lambda: a == top,
        lambda: a >= jnp.flip(a, axis).max(axis, keepdims=True),
        lambda: jnp.sign(lax.stop_gradient(top - a)),
        lambda: jnp.take_along_axis(a, jnp.argmax(a, axis, keepdims=True), axis) == top,
        lambda: flat == flat[values.pick("iu").ravel()[0].astype("int32")],
        lambda: flat == flat[-1],
        lambda: flat[:40, None] <= flat[:40],
        lambda: jnp.sort(flat) == flat[jnp.argsort(flat)],
        lambda: lax.cond(flat[0] > 0, lambda: flat[::-1].min(), lambda: flat[::-1].max()) == flat,
    )()


def integers(values, _):
    i = values.pick("iu")
    j = values.pick("iu", i).astype(i.dtype)
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    return values.choose(
        lambda: i.astype(values.choose(*INTEGERS)),
        lambda: values.choose(lax.add, lax.sub, lax.mul, lax.bitwise_xor, lax.max)(i, j),
        lambda: values.choose(lax.div, lax.rem, jnp.floor_divide, jnp.remainder)(i, j),
        lambda: values.choose(*shifts)(i, j),
        lambda: jnp.gcd(i % 50, j % 50),
        lambda: jnp.cumsum(i, dtype=i.dtype),
        lambda: i > j,
    )()


def guarded(values, _):
    """Each would trap, or read out of range, in a lane that does not ask for it."""
    a, i = values.array(), values.pick("iu")
    n = values.choose(*values.pick("iu").ravel()[:2]).astype(i.dtype)
    divide, lowest = values.choose(lax.div, lax.rem, jnp.floor_divide), jnp.iinfo(i.dtype).min
    overflows = (n == 0) | ((i.ravel()[0] == lowest) & (n == ~i.dtype.type(0)))
    place = n.astype("int32")
    read = lambda: a.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)
    digits = lambda carry: (carry[0] // 4, carry[1] + divide(i, carry[0]))
    return values.choose(
        lambda: lax.cond(n == 0, lambda: i, lambda: divide(i, n)),
        lambda: lax.cond(n != 0, lambda: divide(n + 100, n), lambda: n),
        lambda: lax.cond(overflows, lambda: n, lambda: divide(i.ravel()[0], n)),
        lambda: lax.cond((place >= 0) & (place < len(a)), read, lambda: a[0]),
        lambda: lax.while_loop(lambda carry: carry[0] != 0, digits, (n % 64, i))[1],
        lambda: jnp.where(a > 0.1, jnp.sqrt(jnp.where(a > 0.1, a, 1)), a),
        lambda: jnp.where(a > 0.1, 1 / jnp.where(a > 0.1, a, 1), a),
    )()


def controlled(values, depth):
    a, seeds = values.array(), values.rng.integers(2**31, size=2)
    count, flag = values.pick("iu").ravel()[0] % 4, values.pick("b").ravel()[0]

    def body(x, *others, seed=seeds[0]):
        # A bound that saturates, as tanh does, would make ties that only rounding decides.
        return jnp.sin(Values(seed, [*values.values, *others, x]).grow(2, depth - 1).pick("f", x))

    def repeated(x):  # it has no reverse derivative
        running = lambda carry: (carry[0] < count) & (carry[1].max() > -0.2)
        turn = lambda carry: (carry[0] + 1, body(carry[1]))
        return lax.while_loop(running, turn, (0 * count, x))[1]

    def frozen(function):
        values.values, kept = lax.stop_gradient(values.values), values.values
        result, values.values = function(lax.stop_gradient(a)), kept
        return result

    halved = lambda x: lax.while_loop(lambda x: x * x - 0.3 > 0, lambda x: x * 0.6, jnp.sin(x))
    return values.choose(
        lambda: lax.cond(flag, body, lambda x: body(x, seed=seeds[1]), a),
        lambda: lax.scan(lambda x, row: (body(x, row), x * row), a[0], a)[1],
        lambda: frozen(repeated),
        lambda: frozen(lambda x: (lambda f: f(f(x) * 1.7))(jax.jit(repeated))),
        lambda: frozen(lambda x: jax.vmap(halved)(x.ravel())),
    )()


def random_program(seed):
    def computed(floats, whole):
        start = [*whole, whole[0] > 0, *floats]
        return Values([seed, 0], start).grow(3 + seed % 7, 1).values[len(start) :]

    def program(*inputs):
        floats, whole = inputs[:4], inputs[4:]
        results, rng = computed(floats, whole), np.random.default_rng([seed, 1])
        # A value that is returned is stored, which would hide its other uses.
        returned = [x for x in results[:-1] if rng.random() < (0.2 if x.dtype.kind == "f" else 0.7)]
        inexact = lambda floats: [x for x in computed(floats, whole) if x.dtype.kind == "f"]
        total = lambda floats: sum(map(jnp.mean, inexact(floats)[-2:]), floats[0])
        slopes = jax.grad(total)(floats) if rng.random() < 0.3 else ()
        return [*returned, results[-1], *slopes]

    return program


def random_inputs(rng):
    short, long, dtype = rng.choice(SHORT), rng.choice(LONG), rng.choice(["float32", "float64"])
    shapes = [(), [(short, long), (long, short), (short,)][rng.integers(3)], (long,), (long,)]
    floats = [rng.normal(size=(LANES, *shape)).astype(dtype) for shape in shapes]
    limits = np.iinfo(rng.choice(INTEGERS))
    numbers = np.array([0, 0, 0, 1, 2, 3, 7, 30, 100, -1, -1, -2]).astype(limits.dtype)
    numbers = np.append(numbers, np.array([limits.min, limits.max], limits.dtype))
    return floats + [rng.choice(numbers, (LANES, *shape)) for shape in [(long,), ()]]


def with_neighbours(program, inputs, rng):
    """XLA's outputs, at the inputs and then at their neighbours."""

    def changed(x):
        copies = np.stack([x] * (1 + NEIGHBOURS))
        if x.dtype.kind == "f":
            copies[1:] *= 1 + 16 * np.finfo(x.dtype).eps * rng.uniform(-1, 1, copies[1:].shape)
        return copies.reshape(-1, *x.shape[1:])

    each_lane = lambda inputs: lax.map(lambda lane: program(*lane), inputs)
    outputs = jax.jit(each_lane)(list(map(changed, inputs)))
    return [np.asarray(x).reshape(1 + NEIGHBOURS, LANES, -1) for x in outputs]


def is_same(x, y):
    return (x == y) | ((x != x) & (y != y))


def allowance(rows):
    """How far rounding may move an output, in each lane. It is infinite if it moves an integer."""
    expected, neighbours = rows[0], rows[1:]
    if rows.dtype.kind != "f":
        return np.where(is_same(neighbours, expected).all((0, 2)), 0, np.inf)
    gaps = np.where(is_same(neighbours, expected), 0, abs(neighbours - expected)).max((0, 2))
    sizes = np.where(np.isfinite(expected), abs(expected), 0).max(1)
    return 20 * gaps + 64 * np.finfo(rows.dtype).eps * (sizes + 1)


def faults(found, expected, allowances):
    for k, (x, y, room) in enumerate(zip(found, expected, allowances, strict=True)):
        x, y = np.ravel(x), np.ravel(y)
        agrees = is_same(x, y) | (x.dtype.kind == "f" and abs(x - y) <= room)
        yield from (f"output {k} at {i}: {x[i]}, not {y[i]}" for i in np.flatnonzero(~agrees)[:1])


@np.errstate(all="ignore")
def check_seed(seed, monkeypatch):
    rng = np.random.default_rng([seed, 2])
    monkeypatch.setattr(unrolling, "LIMITS", unrolling.LIMITS[rng.choice([0, 0, 1, 3]) :])
    program, inputs = jax.jit(random_program(seed)), random_inputs(rng)
    shared = [k for k in range(1, len(inputs)) if rng.random() < 0.2]
    given = [x[0] if k in shared else x for k, x in enumerate(inputs)]
    spread = [np.broadcast_to(x, whole.shape) for x, whole in zip(given, inputs, strict=True)]
    if seed % 6 == 5:
        outputs = in_scalar_kernel(program, *spread)
    else:
        outputs = in_kernel(program, *given, shared=shared)
    references = with_neighbours(program, spread, rng)
    allowances = np.transpose(list(map(allowance, references)))
    steady = np.flatnonzero(np.isfinite(allowances).all(1))
    if not len(steady):
        pytest.skip("rounding decides an output of every lane")
    for lane in steady:
        found = [each[lane] for each in outputs]
        if any(faults(found, [rows[0, lane] for rows in references], allowances[lane])):
            # XLA too may round one value in two ways, unless it runs one operation at a time.
            with jax.disable_jit():
                expected = program(*(jnp.asarray(x[lane]) for x in spread))
            wrong = list(faults(found, expected, allowances[lane]))
            assert not wrong, f"lane {lane}: {wrong}"


@pytest.mark.parametrize("seed", range(20))
def test_random_values(seed, monkeypatch):
    check_seed(seed, monkeypatch)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(20, 120))
def test_more_random_values(seed, monkeypatch):
    check_seed(seed, monkeypatch)
