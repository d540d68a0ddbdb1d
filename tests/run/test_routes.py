"""Which route a solve takes, what `explain` says of it, and that the answers are the same."""

import re
import sys
import unittest.mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import trjax
from trjax import Status
from trjax.kernel import machine

from ..helpers import close, rosenbrock

P = np.linspace(1, 3, 9)


def logarithm(p, extra=lambda x: 0, **keywords):
    return trjax.minimize(lambda x, p: jnp.exp(x) - p * x + extra(x), 0.0, p, **keywords).x


def kernels_in(program):
    return len(re.findall(r"trjax_[0-9a-f]{32}", program.as_text()))


def run_on(route, function, *arguments, reason="", is_split=False):
    """Its result, once `explain` and the lowered program agree on the route."""
    (entry,) = trjax.explain(function, *arguments)
    assert entry.route == route and reason in entry.reason, entry
    lowered = jax.jit(lambda *arguments: function(*arguments)).lower(*arguments)
    assert (kernels_in(lowered) > 0) == (route == "kernel" or is_split)
    assert not is_split or kernels_in(lowered) == 1
    return lowered.compile()(*arguments)


def test_both_routes_stop_each_lane_by_its_own_limit(route):
    def lane(start, limit):
        solution = trjax.minimize(rosenbrock, start, max_steps=limit, upper=1.5)
        return solution.x, solution.status, solution.steps

    starts = np.random.default_rng(0).uniform(-2, 1.5, (600, 3))
    limits = np.where(np.arange(600) % 3, 100, 2)
    x, status, steps = run_on(route, jax.vmap(lane), starts, limits)
    assert np.all(status == np.where(limits == 2, Status.MAX_STEPS, Status.CONVERGED))
    assert np.all(steps[::3] == 2)
    close(x[limits > 2], 1)


def test_a_lane_does_not_depend_on_its_neighbours_or_the_threads(monkeypatch):
    lane = lambda start: trjax.minimize(rosenbrock, start)
    solve = lambda starts: jax.tree.leaves(jax.jit(jax.vmap(lane))(starts))
    starts = np.random.default_rng(0).uniform(-2, 2, (3000, 2))
    starts[::7] = np.nan
    whole = solve(starts)
    monkeypatch.setenv("TRJAX_THREADS", "1")
    for count in (0, 1, 3, 4, 5, 7, 8, 9, 3000):
        chosen = np.random.default_rng(count).permutation(3000)[:count]
        for found, expected in zip(solve(starts[chosen]), whole, strict=True):
            np.testing.assert_array_equal(found, np.asarray(expected)[chosen])


def _scanned(p):
    return jax.lax.scan(lambda _, row: (None, jax.vmap(logarithm)(row)), None, p.reshape(3, 3))[1]


def _sharded(p):
    mesh, lanes = jax.sharding.Mesh(np.array(jax.devices()), "lanes"), jax.P("lanes")
    specs = {"mesh": mesh, "in_specs": lanes, "out_specs": lanes, "check_vma": False}
    return jax.shard_map(jax.vmap(logarithm), **specs)(p)


TRANSFORMS = {
    "nested": (lambda p: jax.vmap(jax.vmap(logarithm), 1, 1)(p.reshape(3, 3)), np.log(P)),
    "grad": (jax.grad(lambda p: jnp.sum(jax.vmap(logarithm)(p))), 1 / P),
    "second": (jax.vmap(jax.hessian(logarithm)), -1 / P**2),
    "scan": (_scanned, np.log(P)),
    "batch": (trjax.batch(logarithm, chunk_size=3), np.log(P)),
    "shard_map": (_sharded, np.log(P)),
    "checkpoint": (jax.vmap(jax.grad(jax.checkpoint(logarithm))), 1 / P),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_reach_the_kernel(name):
    function, expected = TRANSFORMS[name]
    close(run_on("kernel", function, P).ravel(), expected)


def test_the_derivative_of_a_batch_has_kernels_too():
    """The solve, the factor of its Hessian, and the way back from the gradient to `p`."""
    assert kernels_in(jax.jit(jax.vmap(jax.grad(logarithm))).lower(P)) == 3


def test_special_functions_gathers_and_scans_run_in_the_kernel():
    groups, counts = np.arange(12) % 3, np.random.default_rng(0).uniform(-1, 3, (5, 12))

    def gamma(x, counts):
        shapes = jnp.zeros(3).at[np.array([2, 0, 1])].set(x)[groups]
        add = lambda total, pair: (total + jax.lax.lgamma(pair[0]) - pair[1] * pair[0], None)
        return jax.lax.scan(add, 0.0, (shapes, counts))[0] + 0 * jnp.sort(x)[0]

    fit = lambda counts: trjax.minimize(gamma, np.ones(3), counts, lower=0.01).x
    shapes = run_on("kernel", jax.vmap(fit), counts)
    close(scipy.special.digamma(shapes), counts.reshape(5, 4, 3).mean(1)[:, [2, 0, 1]])


def test_thirty_two_variables_run_in_the_kernel():
    target = np.arange(32.0)
    function = lambda x, scale: jnp.sum(jnp.cosh((x - target) / 9)) * scale
    fit = lambda scale: trjax.minimize(function, np.zeros(32), scale).x
    close(run_on("kernel", jax.vmap(fit), P)[1], target)


def test_a_polyhedron_runs_in_the_kernel():
    points = np.random.default_rng(0).normal(size=(16, 3))
    rows = trjax.sets.Polyhedron(np.diff(np.eye(3), axis=0), lower=0)
    distance = lambda x, y: jnp.sum((x - y) ** 2)
    fit = lambda y: trjax.minimize(distance, np.zeros(3), y, constraints=rows).x
    expected = [scipy.optimize.isotonic_regression(y).x for y in points]
    close(run_on("kernel", jax.vmap(fit), points), expected)


def test_the_search_runs_in_the_kernel():
    lane = lambda p: logarithm(p, solver=trjax.GeneratingSetSearch(), lower=-1.0)
    close(run_on("kernel", jax.vmap(lane), P), np.log(P), 1e-5)


def test_a_long_fit_reads_shared_data_and_stores_only_what_is_used():
    times = np.linspace(0, 1, 10_000)
    residuals = lambda x, p, times: jnp.exp(-x * times) - jnp.exp(-p * times)
    fit = jax.vmap(lambda p, times: trjax.least_squares(residuals, 1.0, (p, times)).x, (0, None))
    close(run_on("kernel", fit, P, times), P)
    memory = jax.jit(fit).lower(np.ones(100_000), times).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 8 * 100_000


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda x: 0 * jnp.linalg.eigvals(jax.lax.stop_gradient(x) * np.eye(2))[0].real, "eig"),
        (lambda x: 0 * jnp.sum(x * jnp.ones((1500, 1500))), "2,250,000"),
    ],
)
def test_the_reason_names_what_ruled_the_kernel_out(extra, reason):
    lanes = jax.vmap(lambda p: logarithm(p, extra))
    close(run_on("xla", lanes, P[:2], reason=reason, is_split=True), np.log(P[:2]))


def test_a_large_batch_keeps_the_solvers_algebra_in_a_kernel():
    eigenvalue = lambda x: jnp.linalg.eigvals(jnp.array([[x, 1], [0, -9]])).real.max()

    def fit(p):
        found = trjax.least_squares(lambda x: jnp.exp(eigenvalue(x)) - p, 0.0, upper=1.0)
        return found.x, found.success

    p = np.linspace(1, 4, 300)
    with pytest.warns(trjax.FallbackWarning, match="eig"):
        x, success = run_on("xla", jax.vmap(fit), p, reason="eig", is_split=True)
    assert success.all()
    close(x, np.minimum(np.log(p), 1))


def test_one_solve_with_much_data_keeps_the_solvers_algebra_in_a_kernel():
    solve = lambda y: trjax.minimize(lambda x: jnp.mean(jnp.exp(x * y) - 2 * x), 0.0).x
    y = np.resize([0.0, 1.0], 600_000)
    close(run_on("xla", solve, y, reason="too large", is_split=True), np.log(4))


def test_lanes_that_wait_to_start_together_keep_their_answers():
    def lane(start, seed, limit):
        draws = jax.random.normal(jax.random.key(seed), (2000,))
        found = trjax.minimize(lambda x: rosenbrock(x, 1 + jnp.mean(draws)), start, max_steps=limit)
        return found.x[0], found.steps, 1 + jnp.mean(draws)

    starts, limits = np.random.default_rng(0).uniform(-2, 2, (99, 2)), np.tile([0, 3, 200], 33)
    x, steps, expected = run_on("kernel", jax.vmap(lane), starts, np.arange(99), limits)
    assert np.all(steps[limits < 9] == limits[limits < 9])
    close(x[limits == 0], starts[limits == 0, 0])
    close(x[limits > 9], expected[limits > 9])


def test_a_long_program_is_unrolled_only_for_a_large_batch(monkeypatch):
    lengths, register = [], machine.register
    monkeypatch.setattr(machine, "register", lambda x: lengths.append(len(x)) or register(x))
    coupled = lambda x, p: jnp.sum(jnp.exp(x + jnp.mean(x)) - p * x)
    solve = jax.vmap(lambda p: trjax.minimize(coupled, np.zeros(20), p).x)
    for lanes in (8, 2048):
        p = np.linspace(1, 3, lanes)
        close(jax.jit(solve)(p), np.outer(np.log(p / 2) / 2, np.ones(20)))
    assert 1.5 * lengths[0] < lengths[-1]


def test_a_print_in_the_objective_is_not_lost():
    seen = []
    extra = lambda x: jax.debug.callback(seen.append, x) or 0
    lanes = jax.vmap(lambda p: logarithm(p, extra))
    close(run_on("xla", lanes, P, reason="debug_callback", is_split=True), np.log(P))
    jax.effects_barrier()
    assert len(seen) > len(P)


def test_without_llvmlite_it_is_xla(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    for name in ("_llvm", "host"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    lanes = jax.vmap(lambda p: logarithm(p, lambda x: 0 * x))
    close(run_on("xla", lanes, P, reason="llvmlite"), np.log(P))


@pytest.mark.parametrize(
    ("target", "error"),
    [
        ("trjax.run.route.compile_kernel", RecursionError("too deep")),
        ("trjax.kernel.machine.machine_code", RuntimeError("LLVM IR parsing error\n<string>:3")),
        ("jax.ffi.register_ffi_target", jax.errors.JaxRuntimeError("another version")),
    ],
)
def test_a_kernel_that_cannot_be_built_leaves_the_solve_to_xla(target, error, monkeypatch):
    monkeypatch.setattr(machine, "_LOADED", {"runtime": machine._runtime()})  # none is built yet
    monkeypatch.setattr(target, unittest.mock.Mock(side_effect=error))
    lanes = jax.vmap(lambda p: logarithm(p, lambda x: 0 * x ** len(target)))  # one that is new
    close(run_on("xla", lanes, P, reason=str(error).splitlines()[0]), np.log(P))


def test_an_objective_that_compares_computed_values_and_guards_a_division():
    def objective(x, u, w, n):
        share = jax.lax.cond(n == 0, lambda: 0, lambda: 100 // n)
        return (x - jnp.argmax(u * w - w) - share) ** 2 + 1e-3 * jnp.sum(u * w)

    u, w = np.random.default_rng(0).normal(size=(2, 201, 100))
    lanes = jax.vmap(lambda *args: trjax.minimize(objective, 0.0, args).x)
    x = run_on("kernel", lanes, u, w, np.resize([4, 0, 5], 201))
    close(x, np.argmax(u * w - w, 1) + np.resize([25, 0, 20], 201))


def test_a_fit_that_divides_by_its_largest_value():
    def model(p, times):
        curve = p[0] * times - p[1] * times**2 + 1
        return curve / curve.max()

    times = np.linspace(0, 1, 100)
    truth = np.random.default_rng(0).uniform(1, 1.5, (200, 2))
    residuals = lambda p, y: model(p, times) - y
    fit = lambda p: trjax.least_squares(residuals, np.array([1.2, 1.1]), model(p, times)).x
    close(run_on("kernel", jax.vmap(fit), truth), truth)


def test_explain_lists_every_solve_and_prints_well():
    both = lambda p: jax.vmap(logarithm)(p) + logarithm(p[0], diff="unrolled", max_steps=9)
    entries = trjax.explain(both, P)
    assert [entry.route for entry in entries] == ["kernel", "xla"]
    assert re.fullmatch(r"solve 0: kernel: 9 small .*\nsolve 1: xla: .*unrolled.*", str(entries))
    assert trjax.explain(jnp.sin, P) == []


def test_the_route_follows_the_platform_of_the_lowering():
    traced = jax.jit(jax.vmap(jax.grad(logarithm))).trace(P)
    assert kernels_in(traced.lower(lowering_platforms=("cpu",)))
    assert not kernels_in(traced.lower(lowering_platforms=("cuda",)))


@pytest.mark.parametrize("platforms", [["cpu"], ["cpu", "cuda", "tpu"]])
def test_an_exported_program_has_no_kernel(platforms):
    function = jax.jit(jax.vmap(logarithm))
    function(P)  # so that a cache holds the other lowering
    exported = jax.export.export(function, platforms=platforms)(P)
    assert "custom_call @trjax" not in exported.mlir_module()
    close(exported.call(P), np.log(P))
    assert kernels_in(function.lower(P))


def test_a_bad_number_of_threads_is_named(monkeypatch):
    monkeypatch.setenv("TRJAX_THREADS", "all")
    with pytest.raises(ValueError, match="TRJAX_THREADS must be a positive whole number"):
        jax.jit(lambda p: jax.vmap(logarithm)(p))(P)


def test_an_export_takes_any_number_of_lanes():
    answer = lambda p: trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0).x
    lanes = jax.ShapeDtypeStruct(jax.export.symbolic_shape("lanes"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(answer))))(lanes)
    for p in (np.array([2.0]), np.linspace(1, 3, 300)):
        close(exported.call(p), (np.log(p), 1 / p))
