"""Seeded random programs with nested branches and loops, against XLA.

They compute with small whole numbers, so the two must agree exactly.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.kernel import unrolling

from .compare import check

# A state is a number, a short vector, a long one and a matrix.
STEPS = [
    lambda s, v, w, m: (jnp.sum(v) - s, v, w, m),
    lambda s, v, w, m: (s, v * s + w[:3], w, m),
    lambda s, v, w, m: (s, m @ w + v, w, m),
    lambda s, v, w, m: (s, v, v @ m - w, m),
    lambda s, v, w, m: (s, v, w, m + v[:, None] * w),
    lambda s, v, w, m: (s, v, m[0], m.at[0].set(w)),
    lambda s, v, w, m: (s, v, w[::-1] + jnp.roll(w, 1) * 2, m),
    lambda s, v, w, m: (w[whole(s) * 5], v, w.at[whole(v[0]) * 7].set(s), m),
    lambda s, v, w, m: (s + w[3], v, w.at[3].add(s).at[4].set(w[3]), m),
    lambda s, v, w, m: (s, w[whole(v) * 3], w.at[whole(v)].add(v), m),
    lambda s, v, w, m: (s, v, w, m.at[whole(s) % 3].add(m[1] * w)),
    lambda s, v, w, m: (s, m[:, whole(s)], w, m.at[:, whole(v[1])].set(v)),
    lambda s, v, w, m: (s, jnp.cumsum(v), jnp.cumsum(w), m),
    lambda s, v, w, m: (jnp.argmax(w) + s, jnp.sort(v), w - jnp.max(m, 0), m),
    lambda s, v, w, m: (s, jnp.where(v > s, v, -v), jnp.where(w > 0, w, s), m),
    lambda s, v, w, m: (s, v, w + jnp.sum(w * w), m - jnp.sum(m * w, 1, keepdims=True)),
    lambda s, v, w, m: (s, v, w[whole(w) * 4], m.reshape(-1, 3).T),
    lambda s, v, w, m: (1.0 + 0 * s, jnp.zeros(3), w, m),
    lambda s, v, w, m: (s, v, jnp.arange(len(w)) * 1.0, m),
    lambda s, v, w, m: (v[0], v[::-1], w, m),
]


def whole(x):
    return x.astype("int32")


def random_program(rng, depth):
    parts = [random_part(rng, depth) for _ in range(rng.integers(1, 4) + (depth == 3))]

    def program(*state):
        for part in parts:
            state = part(*state)
        return tuple(state)

    return program


def random_part(rng, depth):
    kind = rng.choice(["step", "step", "cond", "switch", "while", "scan"]) if depth else "step"
    if kind == "step":
        step = STEPS[rng.integers(len(STEPS))]
        small = lambda new, old: new if new is old else new - 13 * jnp.rint(new / 13)
        return lambda *state: tuple(map(small, step(*state), state))
    body, pick = random_program(rng, depth - 1), int(rng.integers(4))
    number = lambda state: state[pick].ravel()[0]
    if kind == "cond":
        return lambda *state: lax.cond(number(state) > 0, body, lambda *same: same, *state)
    if kind == "switch":
        bodies = [body, random_program(rng, depth - 1), random_program(rng, 0)]
        return lambda *state: lax.switch(whole(number(state)) // 2, bodies, *state)
    if kind == "while":
        running = lambda carry: carry[0] < jnp.minimum(number(carry[1]), 3)
        turn = lambda carry: (carry[0] + 1, body(*carry[1]))
        return lambda *state: lax.while_loop(running, turn, (-1, state))[1]
    reverse, is_long = bool(rng.integers(2)), depth == 1

    def scanned(*state):
        turn = lambda state, x: (body(x, *state[1:]), state[0])
        (s, v, w, m), row = lax.scan(turn, state, state[1 + is_long], reverse=reverse)
        return (s, v, row, m) if is_long else (s, row, w, m)

    return scanned


def check_seed(seed, monkeypatch):
    rng, length = np.random.default_rng(seed), (7, 20, 40)[seed % 3]
    if seed % 4 == 3:  # as for a program that is too long to unroll
        monkeypatch.setattr(unrolling, "LIMITS", unrolling.LIMITS[-1:])
    shared = [k for k in range(4) if k != seed % 4 and rng.random() < 0.3]
    shapes = [
        (19,) * (k not in shared) + x for k, x in enumerate([(), (3,), (length,), (3, length)])
    ]
    inputs = [np.asarray(rng.integers(-6, 7, shape), float) for shape in shapes]
    check(random_program(rng, 3), *inputs, shared=shared)


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed, monkeypatch):
    check_seed(seed, monkeypatch)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(12, 80))
def test_more_random_programs(seed, monkeypatch):
    check_seed(seed, monkeypatch)


def test_a_loop_that_only_other_lanes_enter_does_not_hold_a_lane():
    halve = lambda x: lax.while_loop(lambda x: x != 1, lambda x: x // 2, x)
    check(lambda x: lax.cond(x > 0, halve, lambda x: x, x), np.arange(-9, 10))
