"""XLA's undocumented custom call for PTX, which the driver assembles at the first launch.

`tests/gpu/test_compiled.py` puts it through XLA's GPU compiler, and `trial.py` through each card.
"""

from typing import Any

import jax

_NAME = "__gpu$xla.gpu.ptx"
_ESCAPES = {ord(each): f"\\{ord(each):02X}" for each in '\\"\n\t'}  # for a string in MLIR


def ptx_call(ptx: str, entry: str, blocks: int, threads: int, operands: Any, results: Any) -> Any:
    """The kernel gets a pointer to each operand and then to each result. The first result lies
    where the first operand does."""
    options = {
        "name": f'"{entry}"',
        "kernel_type": '"ptx"',
        "kernel_data": f'"{ptx.translate(_ESCAPES)}"',
        **{"grid_x": blocks, "grid_y": 1, "grid_z": 1},
        **{"block_x": threads, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0},
    }
    text = "{" + ", ".join(f"{name} = {value}" for name, value in options.items()) + "}"
    call = jax.ffi.ffi_call(
        _NAME,
        results,
        input_output_aliases={0: 0},
        custom_call_api_version=1,
        legacy_backend_config=text,
    )
    return call(*operands)
