"""The code for other processors, and the runtime: XLA's interface, threads, Ctrl-C, the cache."""

import concurrent.futures
import os
import pathlib
import platform
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.kernel import CPU, Unsupported, machine
from trjax.kernel.mathematics import FUNCTIONS

from .compare import kernel_of
from .test_arrays import indexed

X86, AVX2 = "x86_64-unknown-linux-gnu", "+avx2,+fma"
AVX512 = AVX2 + ",+avx512f,+avx512dq,+avx512vl,+avx512bw"


def everything(x, index):
    names = [name for name in FUNCTIONS if hasattr(lax, name) and name not in ("atan2", "zeta")]
    a, b = x[0, 0], x[1, 1]
    others = a**b, a % b, jnp.arctan2(a, b), lax.polygamma(a, b), jnp.rint(a), a.astype("uint64")
    return [getattr(lax, name)(a) for name in names], others, indexed(x, index)


@pytest.mark.parametrize(
    ("processor", "dtype", "width", "instruction"),
    [
        ((X86, "haswell", AVX2), "float32", 8, r"vfmadd\d+ps.*ymm"),
        ((X86, "skylake-avx512", AVX512), "float64", 8, r"vfmadd\d+pd.*zmm"),
        ((X86, "skylake-avx512", AVX512), "float32", 16, r"vfmadd\d+ps.*zmm"),
        (("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), "float64", 4, r"fmla\s+v\d+\.2d"),
        (("arm64-apple-darwin", "apple-m1", ""), "float32", 8, r"fmla\.4s"),
    ],
)
def test_each_processor_gets_vectors_and_needs_no_library(processor, dtype, width, instruction):
    processor, inputs = (
        machine.Processor(*processor),
        (np.ones((1, 40, 3), dtype), np.ones((1, 2), "i4")),
    )
    kernel = kernel_of(everything, inputs, target=CPU(processor))[0]
    texts = kernel.source.text, machine.runtime_text(processor)
    assembly = b"\n".join(machine.machine_code(x, processor, assembly=True) for x in texts).decode()
    assert kernel.source.width == width and re.search(instruction, assembly)
    called = set(re.findall(r"\t(?:callq|bl)\t_?(\w+)", assembly))
    defined = set(re.findall(r"^_?(\w+):", assembly, re.MULTILINE))
    assert called - defined == set(machine._FROM_PYTHON)


def test_an_old_processor_is_refused():
    with pytest.raises(Unsupported, match="AVX2"):
        kernel_of(jnp.sin, [np.ones(3)], target=CPU(machine.Processor(X86, "core2", "+sse2")))


def test_the_runtime_reads_the_structures_that_xla_declares():
    header = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    header = re.sub(r"//.*", "", header)

    def fields(name):
        body = re.search(r"struct XLA_FFI_" + name + r" \{(.*?)\}", header, re.DOTALL)[1]
        return " ".join(re.findall(r"(\w+)\)?;", body)).removeprefix("struct_size extension_start ")

    assert re.search(r"define XLA_FFI_API_MAJOR 0\b", header)
    expected = {
        "CallFrame": "api ctx stage args rets attrs future",
        "Args": "size types args",
        "Rets": "size types rets",
        "Attrs": "size types names attrs",
        "Buffer": "dtype data",
        "Metadata": "struct_size api_version traits state_type_id",
        "Error_Create_Args": "message errc",
        "ThreadPool_Schedule_Args": "ctx task data",
        "ThreadPool_NumThreads_Args": "ctx num_threads",
        "Future_Create_Args": "future",
        "Future_SetError_Args": "future error",
    }
    for name, start in expected.items():
        assert fields(name).startswith(start), name
    functions = [name.removeprefix("XLA_FFI_") for name in fields("Api").split()[2:]]
    assert [functions[k] for k in (0, 2, 11, 12, 13, 14, 15)] == [
        *("Error_Create", "Error_Destroy", "ThreadPool_Schedule", "ThreadPool_NumThreads"),
        *("Future_Create", "Future_SetAvailable", "Future_SetError"),
    ]


def test_a_long_program_is_no_longer_than_a_short_one():
    def recursion(x, data):
        step = lambda level, y: (jnp.tanh(x[0] * level + y), level)
        return jnp.sum(jnp.exp(x[1] * lax.scan(step, x[2], data)[1]))

    def lines(length):
        kernel = kernel_of(jax.hessian(recursion), [np.ones((1, 3)), np.ones(length)], [1])[0]
        return kernel.source.text.count("\n")

    assert lines(10_000) == lines(1000) < 1.5 * lines(50)


def test_calls_from_several_threads():
    halvings = lambda n: lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] // 2, c[1] + 1), (n, 0))

    def work(offset):
        numbers = np.arange(offset, 20_000)
        kernel = kernel_of(lambda n: halvings(n + offset % 2)[1], [numbers])[0]
        function = jax.jit(lambda n: kernel(numbers.shape, [n])[0])
        expected = np.frexp(numbers + offset % 2)[1]
        return all(np.array_equal(function(numbers), expected) for _ in range(30))

    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        assert all(threads.map(work, range(6)))


def run_python(code, **environment):
    process = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


INTERRUPTED = """
import os, signal, threading
import jax, numpy as np
from jax import lax, numpy as jnp
from tests.kernel.compare import kernel_of

signal.signal(signal.SIGINT, signal.default_int_handler)
repeated = lambda turns, step: lambda x: lax.fori_loop(0, turns, lambda _, y: step(y), x)
x = np.ones(1000, "f4")
for slow, wait in [
    (lambda x: lax.while_loop(lambda x: x > 0, jnp.sqrt, x), jax.block_until_ready),
    (repeated(2 * 10**9, jnp.cos), np.asarray),
    (repeated(50_000, repeated(50_000, jnp.cos)), lambda y: y.block_until_ready()),
]:
    kernel = kernel_of(lambda x: lax.cond(x > 0, slow, lambda x: x, x), [x])[0]
    # XLA runs a program with little work of its own on the caller's thread, and others apart.
    for before in (lambda x: x, lambda x: jnp.cbrt(x * x * x)):
        function = jax.jit(lambda x: kernel(x.shape, [before(x)])[0])
        assert (function(-x) == -1).all()
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            wait(function(x))
        except KeyboardInterrupt:
            print(function(-x).sum())
"""


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_ends_an_endless_batch_and_the_next_one_runs():
    assert run_python(INTERRUPTED) == "-1000.0\n" * 6


REFUSED = """
import jax, numpy as np, trjax
from trjax.kernel import machine

text = machine.runtime_text
machine.runtime_text = lambda host: text(host).replace("i32 0, i32 3, i32 0", "i32 9, i32 3, i32 0")
lanes = jax.vmap(lambda p: trjax.minimize(lambda x: (x - p) ** 2, 0.0).x)
print(trjax.explain(lanes, np.ones(2, "f4")), np.round(lanes(np.ones(2, "f4")), 3))
"""


@pytest.mark.thorough
def test_a_handler_whose_version_xla_refuses_leaves_the_solve_to_xla():
    assert re.fullmatch(r"solve 0: xla: .*version.* \[1\. 1\.\]\n", run_python(REFUSED))


MEMORY = """
import gc, jax, numpy as np, pathlib, trjax

def megabytes():
    gc.collect()
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) / 256

def solve(powers):
    for power in powers:
        trjax.minimize(lambda x: (x - 1) ** 2 + jax.numpy.tanh(x) ** power, 0.0)
    held = megabytes()
    jax.clear_caches()
    return held, megabytes()

print(*solve(range(2, 14)), *solve(range(14, 26)))
"""


@pytest.mark.thorough
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it measures that library's heap")
def test_clearing_the_caches_frees_the_memory_of_solvers():
    _, first, held, second = map(float, run_python(MEMORY).split())
    assert second - first < 0.5 * 12 < held - second


CACHED = """
import jax, numpy as np, os, trjax
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
target = float(os.environ["TARGET"])
lane = lambda x: trjax.minimize(lambda x: (x - target) ** 2, x).x
print(np.round(np.asarray(jax.jit(jax.vmap(lane))(np.zeros(2, "f4"))), 3), any(hits))
"""


@pytest.mark.thorough
def test_the_persistent_cache_never_pairs_a_program_with_another_kernel(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    printed = [run_python(CACHED, TARGET=target, **cache) for target in "334"]
    assert printed[1] == "[3. 3.] True\n" and printed[2].startswith("[4. 4.]")
