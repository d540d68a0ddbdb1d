"""The types of a kernel's numbers, by short names that are quick to hash."""

import functools
from typing import Any

import jax
import numpy as np

DTYPES: dict[str, np.dtype] = {
    "bool": np.dtype(bool),
    **{f"i{bits}": np.dtype(f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"u{bits}": np.dtype(f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"f{bits}": np.dtype(f"float{bits}") for bits in (32, 64)},
    **{f"c{bits}": np.dtype(f"complex{2 * bits}") for bits in (32, 64)},  # by the size of a part
}
INDEX = "i32"
KEY = "u64"  # a Threefry key, with its first word in the low half, as it lies in memory
_KINDS = {dtype: kind for kind, dtype in DTYPES.items()}


class Unsupported(Exception):
    """The program cannot become a kernel. The message says why, in the user's terms."""

    LACKS = "the kernel lacks the operation "

    @classmethod
    def operation(cls, name: str) -> "Unsupported":
        return cls(cls.LACKS + name)


def is_key(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def kind_of(dtype: Any) -> str:
    if dtype in _KINDS:
        return _KINDS[dtype]
    if dtype == jax.random.key_dtype("threefry2x32"):
        return KEY
    raise Unsupported(f"the kernel has no numbers of type {dtype}")


def bits_of(kind: str) -> int:
    return 8 * DTYPES[kind].itemsize


@functools.cache
def extremes(kind: str) -> tuple[Any, Any]:
    """The lowest and the highest value."""
    if kind[0] in "iu":
        return np.iinfo(DTYPES[kind]).min, np.iinfo(DTYPES[kind]).max
    return (False, True) if kind == "bool" else (-np.inf, np.inf)


def neutral(op: str, kind: str) -> Any:
    """The identity element of `op`."""
    if op in ("max", "min"):
        return extremes(kind)[op == "min"]
    return {"mul": 1, "and": True if kind == "bool" else -1}.get(op, 0)
