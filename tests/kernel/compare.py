"""Running a function of one problem as a kernel, and in XLA as the judge."""

import jax
import numpy as np

from trjax.kernel import Program, compile_kernel, compiler, printer
from trjax.run import route


def kernel_of(function, inputs, shared=(), **options):
    """The first axis of each input counts the lanes, unless its position is in `shared`."""
    lane = lambda k, x: jax.ShapeDtypeStruct(x.shape[k not in shared :], x.dtype)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(
        *(lane(k, x) for k, x in enumerate(inputs))
    )
    owned = [(k not in shared,) for k in range(len(inputs))]
    options.setdefault("target", route.TARGETS["cpu"])
    kernel = compile_kernel(Program(program), owned, range(len(program.out_avals)), **options)
    return kernel, jax.tree.structure(shapes)


def listing_of(function, *inputs):
    """The graph of a function of one problem's inputs, as text."""
    program = jax.make_jaxpr(function)(*inputs)
    wanted = range(len(program.out_avals))
    return printer.listing(compiler.translate(Program(program), [()] * len(inputs), wanted).outputs)


def in_kernel(function, *inputs, shared=(), **options):
    kernel, structure = kernel_of(function, inputs, shared, **options)
    lanes = next(len(x) for k, x in enumerate(inputs) if k not in shared)
    outputs = jax.jit(lambda *inputs: kernel((lanes,), inputs))(*inputs)
    return jax.tree.unflatten(structure, map(np.asarray, outputs))


def in_scalar_kernel(function, *inputs):
    """One lane after another, in the code that a solve outside a batch gets."""
    kernel, structure = kernel_of(function, [x[0] for x in inputs], range(len(inputs)))
    outputs = jax.lax.map(lambda lane: [x[0] for x in kernel((1,), lane)], inputs)
    return jax.tree.unflatten(structure, map(np.asarray, outputs))


def in_xla(function, *inputs, shared=()):
    """One lane after another, so that no rule of `vmap` comes between."""
    own = {k: x for k, x in enumerate(inputs) if k not in shared}

    def batch(own, *inputs):
        return jax.lax.map(lambda own: function(*(own.get(*x) for x in enumerate(inputs))), own)

    return jax.tree.map(np.asarray, jax.jit(batch)(own, *inputs))


def assert_same(found, expected, ulps=0, scale=0.0):
    """Floats may be `ulps` apart, as counted at their own size plus `scale`."""
    faults = []
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, x), y in pairs:
        assert (x.shape, x.dtype) == (y.shape, y.dtype), path
        same = x == y
        if x.dtype.kind == "f" and route.TARGETS["cpu"].keeps_subnormals:  # and the judge does not
            same |= (y == 0) & (abs(x) < np.finfo(x.dtype).tiny)
        if x.dtype.kind in "fc":
            with np.errstate(all="ignore"):
                room = ulps * np.finfo(x.dtype).eps * (abs(y) + scale)
                same |= (np.isnan(x) & np.isnan(y)) | (np.isfinite(y) & (abs(x - y) <= room))
        if not same.all():
            place = tuple(np.argwhere(~same)[0].tolist())
            faults.append(f"{jax.tree_util.keystr(path)} at {place}: {x[place]}, not {y[place]}")
    assert not faults, "\n".join(faults)


def check(function, *inputs, shared=(), ulps=0, scale=0.0, **options):
    found = in_kernel(function, *inputs, shared=shared, **options)
    assert_same(found, in_xla(function, *inputs, shared=shared), ulps, scale)
