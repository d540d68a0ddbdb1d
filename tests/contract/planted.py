"""Problems built around a known answer, with random units, rank and active set.

Each is a chain of blocks, so a long one is sparse. The objective is convex, and so is the
Lagrangian at the planted multipliers, which makes the planted point a global minimiser. Only
equalities, whose set is curved, leave room for other local ones.
"""

import jax.numpy as jnp
import numpy as np

import trjax

SIZE = 5  # of a block


def has_rows(entry):
    return entry.equalities or bool(entry.constraints)


def plant(random, entry, dtype, rank=SIZE, spread=8):
    """`rank` is that of each block's Hessian, and `spread` the units' range in powers of ten."""
    blocks = [_block(random, entry, rank, spread) for _ in range(entry.blocks)]
    data = {name: np.stack([each[name] for each in blocks]) for name in blocks[0]}
    data["factor"] = data["factor"][0]
    return {name: np.asarray(value, dtype) for name, value in data.items()}


def _block(random, entry, rank, spread):
    answer, sides = random.normal(size=SIZE), random.integers(-1, 2, SIZE) * entry.bounded
    sides[0] = 0  # leaves the row a variable of its own, so that the multipliers are unique
    units = 10 ** random.uniform(-spread, spread, SIZE)
    factor = 10 ** random.uniform(-spread, spread)
    left, right = np.linalg.qr(random.normal(size=(2, SIZE, SIZE)))[0]
    matrix = left * (random.uniform(0.3, 3, SIZE) * (np.arange(SIZE) < rank)) @ right
    normal = random.normal(size=SIZE) + 3 * (np.arange(SIZE) == 0)
    curvature = np.full(SIZE, 0.1)
    if entry.equalities:  # the row then decides that variable, by one root and not two
        normal[0], curvature[0] = 3, 0
    force = random.integers(2) * random.uniform(0.3, 2) if has_rows(entry) else 0
    room = np.where(random.random((2, SIZE)) < 0.3, np.inf, random.uniform(0.5, 3, (2, SIZE)))
    room = np.where(entry.bounded, room, np.inf)
    slope = -sides * random.uniform(0.3, 2, SIZE) - force * normal
    return {
        "answer": answer,
        "matrix": matrix,
        "slope": slope,
        "stiffness": entry.fits & (slope != 0),  # a fit has a slope only as part of a square
        "normal": normal,
        "curvature": curvature,
        "force": force,
        "slack": 0 if force or entry.equalities else 1,
        "sign": random.choice([-1, 1]) if entry.equalities else 1,
        "units": units,
        "factor": factor,
        "lower": (answer - np.where(sides < 0, 0, room[0])) * units,
        "upper": (answer + np.where(sides > 0, 0, room[1])) * units,
        "start": (answer + random.normal(size=SIZE)) * units,
    }


def _parts(x, data):
    """The distance from the answer, its images in the blocks, and the links between those."""
    gap = x.reshape(-1, SIZE) / data["units"] - data["answer"]
    return gap, (data["matrix"] * gap[:, None]).sum(-1), gap[1:, 0] - gap[:-1, -1]


def excess(x, data):
    """The objective less its planted value, in units of `factor`."""
    gap, images, links = _parts(x, data)
    tilt = data["slope"] * gap + data["stiffness"] * gap**2 / 2
    return (images**2 / 2 + images**4 / 40 + tilt).sum() + (links**2).sum() / 2


def rows(x, data):
    gap = _parts(x, data)[0]
    terms = data["normal"] * gap + data["curvature"] * gap**2
    return data["sign"] * (terms.sum(-1) - data["slack"])


def lagrangian_gradient(x, multipliers, data):
    """By hand, without the bounds' part."""
    gap, images, links = _parts(x, data)
    inner = np.einsum("bij,bi->bj", data["matrix"], images + images**3 / 10)
    inner += data["slope"] + data["stiffness"] * gap
    inner[1:, 0] += links
    inner[:-1, -1] -= links
    normals = (multipliers * data["sign"])[:, None] * (data["normal"] + 2 * data["curvature"] * gap)
    return (data["factor"] * inner + normals) / data["units"]


def _is_outside(x, data):
    return jnp.any((x < data["lower"].ravel()) | (x > data["upper"].ravel()))


def _objective(x, data):
    """Outside the bounds it is lower than anywhere inside, which no solver resists."""
    return jnp.where(_is_outside(x, data), -1e30, data["factor"] * excess(x, data))


def _residuals(x, data):
    """Half their squares are that objective, plus a constant. Outside the bounds they vanish."""
    gap, images, links = _parts(x, data)
    parts = images * jnp.sqrt(1 + images**2 / 20), data["stiffness"] * gap + data["slope"], links
    weight = jnp.where(_is_outside(x, data), 0, jnp.sqrt(data["factor"]))
    return [weight * each for each in parts]


def solve(entry, data, **keywords):
    constraints = trjax.Equality(rows) if entry.equalities else trjax.Inequality(rows, upper=0)
    if entry.spare:
        looser = lambda x, data: rows(x, data)[:, None] - np.arange(1, 1 + entry.spare)
        constraints = [constraints, trjax.Inequality(looser, upper=0)]
    if entry.bounded:
        keywords |= {"lower": data["lower"].ravel(), "upper": data["upper"].ravel()}
    # Data with an infinity gets guarded derivatives, which are a program of their own.
    finite = {name: jnp.nan_to_num(data[name]) for name in ("lower", "upper")}
    function = _residuals if entry.fits else entry.pose(_objective, data["start"].size)
    return (trjax.least_squares if entry.fits else trjax.minimize)(
        (lambda x, data: function(x + 0 * jnp.sum(x), data)) if entry.tangled else function,
        data["start"].ravel(),
        data | finite,
        constraints=constraints if has_rows(entry) else (),
        solver=entry.solver,
        **keywords,
    )
