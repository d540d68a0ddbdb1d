"""Problems on manifolds whose answers have closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import trjax

RANDOM = np.random.default_rng(0)
CLOUD = RANDOM.normal(size=(6, 3))
# Nearly a half turn from the identity.
TURN = Rotation.from_rotvec([2.2, -1.7, 1.3])
SEEN = TURN.apply(CLOUD) + RANDOM.normal([1, 2, 3], 0.1, CLOUD.shape)


def load_groups():
    """jaxlie 1.5 cannot be imported with JAX 0.12."""
    jaxlie = pytest.importorskip("jaxlie", exc_type=ImportError)
    return jaxlie.SO2, jaxlie.SE2, jaxlie.SO3, jaxlie.SE3


def misfit(pose, seen):
    return CLOUD.astype(seen.dtype) @ pose.rotation().as_matrix().T + pose.translation() - seen


def cost(pose, seen):
    return jnp.sum(misfit(pose, seen) ** 2) / 2


def kabsch(seen):
    """The best pose, as the top three rows of its matrix."""
    left, _, right = jnp.linalg.svd((seen - seen.mean(0)).T @ (CLOUD - CLOUD.mean(0)))
    rotation = left * jnp.array([1, 1, jnp.sign(jnp.linalg.det(left @ right))]) @ right
    return jnp.c_[rotation, seen.mean(0) - rotation @ CLOUD.mean(0)]


def matrix_of(pose):
    return pose.as_matrix()[..., :3, :]


def on_sphere(point, step, radius=1.0):
    """Its basis is a reflection's, which jumps where the first entry changes sign."""
    point = point / jnp.linalg.norm(point)
    axis = point.at[0].add(jnp.where(point[0] < 0, -1, 1))
    move = jnp.append(0.0, step)
    moved = point + move - 2 * axis * (axis @ move) / (axis @ axis)
    return radius * moved / jnp.linalg.norm(moved)


def unit(point):
    return trjax.Manifold(point, on_sphere, 2)


def distance(x, target):
    return jnp.sum((x.point - target) ** 2) / 2
