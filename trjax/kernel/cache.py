"""Machine code kept between processes, in the folder of JAX's persistent compilation cache."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import jax


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """`make()`, of which `key` must say everything. A cache that does not work is only slower."""
    config = jax.config.values
    folder = config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder):  # a bucket
        return make()
    name = hashlib.sha256(key.encode()).hexdigest()
    path = Path(folder, "trjax", name)
    seal = lambda code: hashlib.sha256(name.encode() + code).digest()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == seal(stored[32:]):
            return stored[32:]
    code, draft = make(), path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(seal(code) + code)
            os.replace(draft, path)  # at once, so that another process never reads half a file
        finally:
            draft.unlink(missing_ok=True)
    return code
