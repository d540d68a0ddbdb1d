"""Arrays as 32-bit words, in which they pass to a callback and back.

The callback's thread does not see `with jax.enable_x64()`, and would round them to 32 bits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _is_wide(dtype: Any) -> bool:
    return dtype.kind in "iuf" and dtype.itemsize == 8


def call_back(function: Callable[..., Any], like: Any, *arrays: Any, vmap_method: str) -> jax.Array:
    """`jax.pure_callback` for a function of NumPy arrays that returns one `like` this."""
    dtypes, dtype = [each.dtype for each in arrays], like.dtype
    as_words = lambda x: lax.bitcast_convert_type(x, jnp.uint32) if _is_wide(x.dtype) else x
    on_host = functools.partial(_on_host, function, dtypes, dtype)
    result = jax.eval_shape(as_words, jax.ShapeDtypeStruct(like.shape, dtype))
    words = jax.pure_callback(on_host, result, *map(as_words, arrays), vmap_method=vmap_method)
    return lax.bitcast_convert_type(words, dtype) if _is_wide(dtype) else words


def _on_host(function: Callable[..., Any], dtypes: Any, dtype: Any, *words: Any) -> np.ndarray:
    inputs = (
        np.ascontiguousarray(x).view(kind)[..., 0] if _is_wide(kind) else np.asarray(x)
        for x, kind in zip(words, dtypes, strict=True)
    )
    output = np.asarray(function(*inputs), dtype)
    return np.ascontiguousarray(output[..., None]).view(np.uint32) if _is_wide(dtype) else output
