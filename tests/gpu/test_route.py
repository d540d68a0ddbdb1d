"""When a GPU takes the kernel, what `explain` says of it, and the trial before its first use."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close
from .simulated import Simulated, simulate

P = np.linspace(1, 3, 9)


def logarithm(p):
    return trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0).x


def lowered_for(platform, function, *arguments):
    traced = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
    return traced.lower(lowering_platforms=(platform,)).as_text()


def launches(text):
    return text.count("xla.gpu.ptx")


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_only_nvidias_cards_take_the_kernel(platform):
    (entry,) = trjax.explain(jax.vmap(logarithm), P, platform=platform)
    text = lowered_for(platform, jax.vmap(logarithm), P)
    expected = ("kernel", 1, False) if platform == "cuda" else ("xla", 0, True)
    assert (entry.route, launches(text), "stablehlo.while" in text) == expected
    assert ("one launch of 64 threads" if platform == "cuda" else platform) in entry.reason


def test_a_gradient_has_no_loop_on_the_host():
    text = lowered_for("cuda", jax.grad(lambda p: jnp.sum(jax.vmap(logarithm)(p))), P)
    assert launches(text) == 3 and "stablehlo.while" not in text


def test_the_setting_and_an_export_take_xla(monkeypatch):
    exported = jax.export.export(jax.jit(jax.vmap(logarithm)), platforms=["cuda"])(P)
    assert not launches(exported.mlir_module())
    monkeypatch.setenv("TRJAX_NATIVE", "0")
    assert not launches(lowered_for("cuda", jax.vmap(logarithm), P))


def test_a_few_lanes_with_large_arrays_belong_to_xla():
    times = np.linspace(0, 1, 100_000)
    fit = jax.vmap(lambda p: trjax.least_squares(lambda x: jnp.exp(-x * times) - p, 1.0).x)
    few, many = (trjax.explain(fit, np.ones(lanes), platform="cuda")[0] for lanes in (8, 8192))
    assert few.route == "xla" and "only 8 threads" in few.reason
    assert many.route == "kernel"


def test_a_long_recursion_gains_even_alone():
    def cost(x):
        return jax.lax.scan(lambda y, _: (jnp.tanh(y + x), None), x, length=100_000)[0] ** 2

    assert (
        trjax.explain(lambda x: trjax.minimize(cost, x).x, 1.0, platform="cuda")[0][0] == "kernel"
    )


def test_a_function_keeps_its_own_keyword():
    named = lambda p, platform: logarithm(p * len(platform))
    unnamed = lambda p, **options: logarithm(p * options.get("platform", 1))
    on_cpu = trjax.explain(logarithm, 2.0)
    assert trjax.explain(named, 2.0, platform="tpu") == on_cpu
    assert trjax.explain(unnamed, 2.0, platform=3) == on_cpu
    assert trjax.explain(unnamed, 2.0, platform="tpu")[0].route == "xla"
    with pytest.raises(ValueError, match=r"platform must be one of .* not 'nvidia'"):
        trjax.explain(logarithm, 2.0, platform="nvidia")


@dataclasses.dataclass(frozen=True)
class Broken(Simulated):
    fault: str = ""

    def call(self, ptx, blocks, threads, operands, results):
        if self.fault == "refuses":
            raise RuntimeError("no such custom call")
        found = super().call(ptx, blocks, threads, operands, results)
        return [*found[:2], found[2].at[-1].set(0), *found[3:]]  # as if the last were dropped


@pytest.mark.parametrize("fault", ["refuses", "loses a lane"])
def test_a_card_that_fails_the_trial_warns_once_and_takes_xla(fault, monkeypatch):
    simulate(monkeypatch, Broken(fault=fault))
    with pytest.warns(trjax.FallbackWarning, match="failed its trial") as caught:
        close(jax.jit(lambda p: jax.vmap(logarithm)(p))(P), np.log(P))
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        (entry,) = trjax.explain(logarithm, 2.0)
    cause = "no such custom call" if fault == "refuses" else "answers are wrong"
    assert entry.route == "xla" and cause in entry.reason
