"""A CUTEst problem's sparse derivatives, for IPOPT and for the judge of all solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from trjax.sparse.colouring import Hessian, Jacobian
from trjax.sparse.dependence import TooDense

CHUNK = 250  # columns at a time
MOST_ENTRIES = 10**7  # of a Hessian; beyond them IPOPT gets L-BFGS


def pattern(product, points):
    """The entries that are not zero at some point, by brute force."""
    size = len(points[0])
    columns = lambda x, places: jax.vmap(lambda k: product(x, 1.0 * (jnp.arange(size) == k)))(
        places
    )
    nonzero, blocks = jax.jit(lambda x, places: columns(x, places) != 0), []
    for first in range(0, size, min(CHUNK, size)):
        places = first + np.arange(min(CHUNK, size))
        found = np.any([nonzero(x, places) for x in points], axis=0)
        blocks.append(scipy.sparse.csr_array(found[places < size]))
        if sum(each.nnz for each in blocks) > 2 * MOST_ENTRIES:
            return None
    return scipy.sparse.vstack(blocks).T.tocsr()


class SparseProgram:
    """min f with lower <= c <= upper. Matrices are their entries at fixed places, by colouring."""

    def __init__(self, case):
        parts = [part or (lambda x: x[:0]) for part in (case.equalities, case.inequalities)]
        equalities, count = (jax.eval_shape(part, case.start).size for part in parts)
        self.lower = np.zeros(equalities + count)
        self.upper = np.r_[np.zeros(equalities), np.full(count, np.inf)]
        absent, random = np.full(len(case.start), np.inf), np.random.default_rng(0)
        self.bounds = (-absent, absent) if case.lower is None else (case.lower, case.upper)
        rows = lambda x: jnp.concatenate([part(x) for part in parts])
        slope = jax.grad(lambda x, y, weight: weight * case.objective(x) + y @ rows(x))
        bend = lambda x, y, weight, v: jax.jvp(lambda x: slope(x, y, weight), (x,), (v,))[1]
        push = lambda x, v: jax.jvp(rows, (x,), (v,))[1]

        moves = random.normal(size=(2, len(absent))) * (0.1 + 0.1 * np.abs(case.start))
        points, weights = case.start + moves, random.normal(size=len(self.lower))
        self.jacobian_places, jacobian = _jacobian(pattern(push, points), rows, push)
        shape = pattern(lambda x, v: bend(x, weights, 1.0, v), points)
        self.hessian_places, hessian = (None, None) if shape is None else _hessian(shape, bend)
        compiled = lambda function, *rest: jax.jit(function).lower(case.start, *rest).compile()
        self.value, self.gradient = compiled(case.objective), compiled(jax.grad(case.objective))
        self.rows, self.jacobian = compiled(rows), compiled(jacobian)
        self.hessian = hessian and compiled(hessian, self.lower, 1.0)


def _jacobian(shape, rows, push):
    try:
        coloured = Jacobian(shape) if shape.shape[0] else None
    except TooDense:
        coloured = None
    if coloured is None:
        places = shape.nonzero()
        whole = jax.jacfwd(rows) if shape.shape[1] <= shape.shape[0] else jax.jacrev(rows)
        return places, lambda x: whole(x)[places]
    pull = lambda x: lambda y: jax.vjp(rows, x)[1](y)[0]
    entries = lambda x: coloured(lambda v: push(x, v), pull(x), x).values
    return (coloured.pattern.rows, coloured.pattern.columns), entries


def _hessian(shape, bend):
    """Its lower triangle."""
    every = np.arange(shape.shape[0])
    try:
        coloured = Hessian(shape)
    except TooDense:
        places = scipy.sparse.tril(shape).nonzero()

        def dense(x, *rest):  # all columns at once can need tens of gigabytes
            column = lambda v: bend(x, *rest, v)
            return jax.lax.map(column, jnp.eye(len(x)), batch_size=CHUNK)[places]

        return places, dense

    def entries(x, y, weight):
        found = coloured(lambda v: bend(x, y, weight, v), x)
        return jnp.concatenate([found.diagonal, found.below.values])

    return (np.r_[every, coloured.pattern.rows], np.r_[every, coloured.pattern.columns]), entries
