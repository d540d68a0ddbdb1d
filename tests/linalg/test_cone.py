import itertools

import hypothesis
import jax
import numpy as np
import pytest
import scipy.linalg

from trjax.linalg.cone import generators, most_rays, unit_rows

from ..helpers import generators as randoms

_generators = jax.jit(generators, static_argnums=2)


def cone_of(rows, capacity=64, most_rows=14):
    size = rows.shape[1]
    rows = np.r_[rows, np.zeros((most_rows - len(rows), size))]
    rays, lines, overflow = map(np.asarray, _generators(unit_rows(rows), np.eye(size), capacity))
    return rays[rays.any(axis=1)], lines[lines.any(axis=1)], overflow


def enumerated(rows):
    """Every extreme ray lies on rank - 1 independent rows."""
    lines = scipy.linalg.null_space(rows).T
    rays = []
    for subset in itertools.combinations(rows, rows.shape[1] - len(lines) - 1):
        edge = scipy.linalg.null_space(np.vstack([0 * rows[0], *subset, *lines])).T
        for ray in (*edge, *-edge) if len(edge) == 1 else ():
            if np.all(rows @ ray < 1e-9) and not any(np.allclose(ray, old) for old in rays):
                rays.append(ray)
    return np.reshape(rays, (-1, rows.shape[1])), lines


@hypothesis.settings(max_examples=150)
@hypothesis.given(randoms)
def test_generators_are_those_of_brute_force(random):
    # Small integers make repeated, opposite and redundant rows common.
    rows = random.integers(-1, 2, (random.integers(1, 13), 5)).astype(float)
    rows[:, 0] = np.where(random.random() < 0.7, 1, rows[:, 0])
    rows[:, 4] *= random.random() < 0.7
    hypothesis.assume(rows.any())
    rows = rows @ np.linalg.qr(random.normal(size=(5, 5)))[0]
    rays, lines, overflow = cone_of(rows)
    true_rays, true_lines = enumerated(rows)
    assert not overflow and len(rays) == len(true_rays) <= most_rays(len(rows), 5)
    np.testing.assert_allclose(lines.T @ lines, true_lines.T @ true_lines, atol=1e-10)
    assert np.all(rays @ rows.T <= 1e-12)
    for ray in true_rays:
        assert np.min(np.linalg.norm(rays - ray, axis=1)) < 1e-9


@pytest.mark.parametrize("faces", [3, 4, 8, 14])
def test_a_pyramid_has_a_ray_for_each_face_or_overflows(faces):
    angles = 2 * np.pi * np.arange(faces) / faces
    rows = np.c_[np.cos(angles), np.sin(angles), np.ones(faces)]
    rays, _, overflow = cone_of(rows, 8)
    assert overflow == (faces > 8) and np.all(rays @ rows.T <= 1e-12)
    assert overflow or len(rays) == faces
