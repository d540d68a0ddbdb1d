"""`vmap` over all devices and processes, in chunks."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..arrays import read_array
from ..options import is_traced, whole_number
from ..run import ticker as bars
from ..run.route import PROGRESS_CHUNK
from ..run.ticker import Reading, Ticker
from ..tracing.narrowing import warn_if_narrowed
from ..tracing.packing import Packed, is_module
from ..tracing.traced import Traced
from ..tracing.unread import trace_reading

_AXIS = "trjax_lanes"
_CPU_CHUNK = 2**16  # lanes per device at a time, if the caller does not say


def batch(
    fn: Callable[..., Any],
    in_axes: PyTree = 0,
    *,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """`jax.vmap(fn, in_axes)`, compiled and spread over devices. It works under `jit` and `grad`.

    Args:
        fn: any JAX function, usually one that calls a solver.
        in_axes: as for `jax.vmap`. Keyword arguments are mapped along their first axis.
        devices: by default those of all processes. Each process passes the whole batch, and gets
            the whole result.
        chunk_size: the most lanes in progress at once, over all devices. NumPy inputs then go to
            the devices a chunk at a time, and the results come back as NumPy arrays.
        progress: show a bar, which counts the lanes of finished chunks.
    """
    if not callable(fn):
        raise TypeError(f"batch needs a function, not a {type(fn).__name__}.")
    chunk_size = None if chunk_size is None else whole_number(chunk_size, "chunk_size", 1)
    if devices is not None and not (isinstance(devices, Sequence | np.ndarray) and len(devices)):
        raise TypeError(f"devices must be a non-empty list, as jax.devices() is, not {devices!r}.")

    @functools.wraps(fn, updated=())
    def batched(*args: Any, **keywords: Any) -> Any:
        axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        mapped, shared = _split((args, keywords), (axes, 0))
        size = _common_size(mapped)
        used = tuple(jax.devices() if devices is None else devices)
        used = used[: max(1, min(size, chunk_size or size))] if jax.process_count() == 1 else used
        warn_if_narrowed(jax.tree.leaves(mapped))
        row = lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf))
        trace = lambda *given: Traced(_lane, (jax.tree.map(row, mapped),), given, lifts=False)
        lane = trace_reading(trace, *_uncommitted((fn, shared), used))
        run = functools.partial(_on_devices, _uncommitted(lane, used), used)
        on_host = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(mapped))
        if chunk_size and size and on_host and not is_traced((lane, mapped)):
            streamed = _stream(run, mapped, size, chunk_size, progress)
            if streamed is not None:
                return streamed.unpack()
        return run(_uncommitted(mapped, used), chunk_size, bool(progress)).unpack()

    return batched


def _lane(mapped: PyTree, function: Callable[..., Any], shared: PyTree) -> PyTree:
    args, keywords = eqx.combine(mapped, shared)
    as_array = lambda leaf: jnp.asarray(leaf) if eqx.is_array_like(leaf) else leaf
    return jax.tree.map(as_array, function(*args, **keywords), is_leaf=is_module)


def _split(inputs: PyTree, axes: PyTree) -> tuple[PyTree, PyTree]:
    """The mapped arrays, with their lanes first, and everything else."""

    def lanes_first(axis: Any, leaf: Any) -> Any:
        if axis is None or not (eqx.is_array_like(leaf) or hasattr(leaf, "__array__")):
            return None
        leaf = read_array(leaf)
        if not isinstance(axis, int) or not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"in_axes asks for axis {axis!r} of an argument of shape {leaf.shape}. For an "
                "argument that all lanes share, give None."
            )
        library = jnp if isinstance(leaf, jax.Array) else np
        return library.moveaxis(leaf, axis, 0) if axis else leaf

    is_none = lambda node: node is None
    try:
        jax.tree.map(lambda axis, part: None, axes, inputs, is_leaf=is_none)
    except ValueError as error:
        raise ValueError(f"in_axes must be a pytree prefix of the arguments: {error}") from error
    each_part = lambda axis, part: jax.tree.map(functools.partial(lanes_first, axis), part)
    mapped = jax.tree.map(each_part, axes, inputs, is_leaf=is_none)
    keep = lambda lanes, leaf: _as_data(leaf) if lanes is None else None
    return mapped, jax.tree.map(keep, mapped, inputs, is_leaf=is_none)


def _as_data(leaf: Any) -> Any:
    return jnp.asarray(leaf) if type(leaf) in (float, complex) else leaf


def _common_size(mapped: PyTree) -> int:
    sizes = sorted({len(leaf) for leaf in jax.tree.leaves(mapped)})
    if len(sizes) != 1:
        raise ValueError(
            f"The mapped arguments must have one number of lanes, but have {sizes or 'none'}. "
            "For an argument that all lanes share, put None in in_axes."
        )
    return sizes[0]


def _uncommitted(tree: PyTree, devices: tuple[Any, ...]) -> PyTree:
    """`jit` refuses an array that is committed to other devices, or typed by another mesh."""

    def release(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed:
            return leaf
        is_typed = jax.typeof(leaf).sharding.mesh.explicit_axes
        return np.asarray(leaf) if is_typed or leaf.sharding.device_set != set(devices) else leaf

    return jax.tree.map(release, tree)


def _padded(leaf: Any, size: int) -> Any:
    """Further lanes repeat the last one, so that their data is valid."""
    if len(leaf) == size:
        return leaf
    return leaf[(jnp if isinstance(leaf, jax.Array) else np).arange(size).clip(max=len(leaf) - 1)]


def _stream(
    run: Callable[..., Packed], mapped: PyTree, size: int, most: int, progress: bool
) -> Any:
    """The results on the host, or None under `jit`."""
    width = -(-size // -(-size // most))
    piece = lambda start: jax.tree.map(lambda x: _padded(x[start : start + width], width), mapped)
    pending = run(piece(0), None, False)
    if is_traced(pending):
        return None
    results = jax.tree.map(lambda x: np.empty((size, *x.shape[1:]), x.dtype), pending)
    bar = bars.make_bar()(total=size, unit="lane") if progress else None
    for start in range(0, size, width):
        # The next chunk is under way while this one is copied.
        done, count = pending, min(width, size - start)
        pending = run(piece(start + width), None, False) if start + width < size else done
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(done), strict=True):
            whole[start : start + count] = np.asarray(part)[:count]
        if bar is not None:
            bar.update(count)
    if bar is not None:
        bar.close()
    return results


@functools.partial(jax.jit, static_argnums=(1, 3, 4))
def _on_devices(
    call: Traced, devices: tuple[Any, ...], mapped: PyTree, chunk_size: int | None, progress: bool
) -> Packed:
    size, count = _common_size(mapped), len(devices)
    share = -(-size // count)
    most = _CPU_CHUNK if devices[0].platform == "cpu" else share
    most = min(most, max(PROGRESS_CHUNK, share // 100)) if progress else most
    most = max(1, most if chunk_size is None else chunk_size // count)
    chunks = max(1, -(-share // most))
    width = -(-share // chunks)

    def on_device(call: Traced, mapped: PyTree, first: Array | bool) -> Packed:
        solve: Callable[..., Packed] = jax.vmap(lambda lane: Packed(call(lane)))
        if chunks == 1 and not progress:
            return solve(mapped)
        # Otherwise a derivative would keep every chunk's intermediate arrays.
        solve = solve if chunk_size is None else jax.checkpoint(solve)
        return _in_chunks(solve, mapped, chunks, size if progress else None, first)

    mapped = jax.tree.map(lambda leaf: _padded(leaf, count * chunks * width), mapped)
    if devices == (jax.devices()[0],):
        return jax.tree.map(lambda leaf: leaf[:size], on_device(call, mapped, True))
    mesh, lanes, whole = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(_AXIS), PartitionSpec()
    results = jax.shard_map(
        lambda call, mapped: on_device(call, mapped, lax.axis_index(_AXIS) == 0),
        mesh=mesh,
        in_specs=(whole, lanes),
        out_specs=lanes,
        check_vma=False,
    )(call, mapped)
    results = jax.tree.map(lambda leaf: leaf[:size], results)
    if len({device.process_index for device in devices}) == 1:
        return results
    return lax.with_sharding_constraint(results, NamedSharding(mesh, whole))


def _in_chunks(
    solve: Callable[..., Packed],
    mapped: PyTree,
    chunks: int,
    total: int | None,
    shown: Array | bool,
) -> Packed:
    """`solve` on one chunk after another, with a bar that counts to `total` unless that is None."""
    ticker = None if total is None else Ticker("lane")

    def one_chunk(_: None, inputs: tuple[Any, PyTree]) -> tuple[None, Packed]:
        results = solve(inputs[1])
        if ticker is not None and total is not None:
            # Reading a result makes the bar wait for it.
            ready = [leaf.ravel()[0] for leaf in jax.tree.leaves(results) if leaf.size][:1]
            done = lax.optimization_barrier((inputs[0], lax.stop_gradient(ready)))[0]
            ticker.tick(0, Reading(done, total), done == total, shown)
        return None, results

    done = np.arange(1, chunks + 1) * (total or 0) // chunks
    split = lambda leaf: leaf.reshape(chunks, len(leaf) // chunks, *leaf.shape[1:])
    results = lax.scan(one_chunk, None, (done.astype(np.int32), jax.tree.map(split, mapped)))[1]
    return jax.tree.map(lambda x: x.reshape(chunks * x.shape[1], *x.shape[2:]), results)
