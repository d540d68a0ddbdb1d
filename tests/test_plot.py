import functools
import warnings

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import trjax

from .helpers import close, rosenbrock

pytestmark = pytest.mark.thorough

matplotlib.use("agg")
PROBLEM = trjax.Problem(rosenbrock, upper=[0.5, None])


@pytest.fixture(autouse=True)
def _render():
    yield
    for number in matplotlib.pyplot.get_fignums():
        matplotlib.pyplot.figure(number).canvas.draw()
    matplotlib.pyplot.close("all")


@functools.cache
def lanes():
    solve = lambda x0: trjax.solve(PROBLEM, x0, history="iterates", max_steps=40)
    return jax.vmap(solve)(np.array([[-1.2, 1], [np.nan, 0], [0.4, 0.2]]))


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata()


def test_convergence_shows_the_history():
    solution, given = lanes().lane(0), trjax.plot._common.axes(None)
    table = solution.history.to_pandas()
    assert trjax.plot.convergence(solution, ax=given) is given and given.get_yscale() == "log"
    close(line(given, "radius"), table.reset_index()[["step", "radius"]])
    assert list(line(given, "rejected step")[:, 0]) == list(table.index[~table.accepted]) != []


def test_each_step_of_the_path_stays_in_its_drawn_region():
    ax = trjax.plot.path(PROBLEM, lanes().lane(0), resolution=30)
    points = line(ax, "iterates")
    close(points[[0, -1]], [(-1.2, 1), (0.5, 0.25)])
    regions = [each for each in ax.patches if isinstance(each, matplotlib.patches.Ellipse)]
    for region, point in zip(regions, points[1:], strict=True):
        assert np.linalg.norm((point - region.center) / (region.width, region.height)) <= 0.5 + 1e-9
    assert "infeasible" in ax.get_legend_handles_labels()[1]


def test_poll_runs_along_a_nearby_wall():
    solver = trjax.GeneratingSetSearch(initial=0.5)
    problem = trjax.Problem(rosenbrock, constraints=trjax.sets.Polyhedron([1, 1], upper=0.1))
    ax = trjax.plot.poll(problem, solver.init(problem, [0, 0]), solver, resolution=20)
    close(sorted(sum(arrow.xy) for arrow in ax.texts), [-(0.5**0.5), 0, 0, 0.1])


def test_radii_has_a_row_for_each_element():
    chain = trjax.Separable(trjax.Elements(rosenbrock, np.arange(4)[:, None] + [0, 1]))
    solver = trjax.StructuredTrustRegion()
    solution = trjax.minimize(chain, np.zeros(5), solver=solver, history=True, max_steps=6)
    close(trjax.plot.radii(solution).images[0].get_array(), solution.history.radius.T)
    assert solution.history.to_pandas().filter(like="radius").shape == (6, 4)


def test_the_band_of_a_mean_is_students():
    y = np.array([1.0, 2, 6])
    ax = trjax.plot.fit(lambda p, t: p + 0 * t, 3.0, [0, 1, 2, 3], [*y, np.nan])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, 3 + 4.30265273 * np.std(y, ddof=1) / np.sqrt(3))


T = np.linspace(0.5, 3, 12)
NOISE = 0.05 * np.sin(7 * T)


def drawn_curve(model, parameters, y):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return line(trjax.plot.fit(model, parameters, T, y), "fit").T


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        (lambda t, a, b: a * jnp.exp(-b * t), [2.0, 0.5]),
        (lambda t, a, b=1.0: a * jnp.exp(-b * t), np.array([2, 0.5])),
        (lambda t, *p: p[0] * jnp.exp(-p[1] * t), (2.0, 0.5)),
        (lambda t, p: p[0] * jnp.exp(-p[1] * t), np.array([2, 0.5])),
        (lambda t, p: p["a"] * jnp.exp(-p["b"] * t), {"a": 2.0, "b": 0.5}),
        (lambda p, t: p[0] * jnp.exp(-p[1] * t), np.array([2, 0.5])),
        (lambda p, t, shift=0: p[0] * jnp.exp(-p[1] * t) + shift, [2.0, 0.5]),
        (lambda p, t: p["a"] * jnp.exp(-p["b"] * t), {"a": 2.0, "b": 0.5}),
    ],
)
def test_fit_takes_a_model_in_every_order(model, parameters):
    t, values = drawn_curve(model, parameters, NOISE)
    close(values, 2 * np.exp(-0.5 * t))


@pytest.mark.parametrize("noise", [0, NOISE])
@pytest.mark.parametrize("start", [1.0, [1.0]])
def test_the_data_decide_the_order_for_one_parameter(start, noise):
    model, y = lambda t, a: a * t**2, 3 * T**2 + noise
    found = trjax.curve_fit(model, T, y, start)[0]
    for each in (model, lambda a, t: model(t, jnp.asarray(a))):
        t, values = drawn_curve(each, found, y)
        close(values, np.sum(found) * t**2)


def test_a_constant_model_may_return_one_number():
    close(
        drawn_curve(lambda t, level: level, np.mean(1 + NOISE), 1 + NOISE)[1][0], np.mean(1 + NOISE)
    )


def test_a_doubtful_order_gets_a_warning_and_a_wrong_model_an_error():
    with pytest.warns(UserWarning, match="either order"):
        t, values = line(trjax.plot.fit(lambda p, t: p + 0 * t, 50.0, T, T + NOISE), "fit").T
    close(values, 50 + 0 * t)
    with pytest.raises(TypeError, match="gives no curve"):
        trjax.plot.fit(lambda t, a, b, c: a + b * t + c, [1.0, 2.0], T, NOISE)


PICTURES = {
    "convergence": lambda k, **more: trjax.plot.convergence(lanes().lane(2 * k), **more),
    "path": lambda k, **more: trjax.plot.path(PROBLEM, lanes().lane(2 * k), resolution=20, **more),
    "fit": lambda k, **more: trjax.plot.fit(lambda t, a, b: a * t + b, [0.0, k], T, NOISE, **more),
}


@pytest.mark.parametrize("labels", [("one", "two"), (None, "two"), (None, None)])
@pytest.mark.parametrize("name", PICTURES)
def test_runs_that_share_axes_have_their_own_colours(name, labels):
    ax = PICTURES[name](0, label=labels[0])
    first, count = list(ax.lines), len(ax.figure.axes)
    assert PICTURES[name](1, label=labels[1], ax=ax) is ax and len(ax.figure.axes) == count
    colours = lambda lines: {x.get_color() for x in lines if len(x.get_xydata())} - {"black"}
    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key()["color"]
    assert (colours(first), colours(ax.lines[len(first) :])) == ({cycle[0]}, {cycle[1]})
    legend = [each.get_text() for each in ax.get_legend().get_texts()]
    if labels[1]:
        given = list(filter(None, labels))
        assert legend[: len(given)] == given and len(set(legend)) == len(legend)
    if name == "path":
        assert ax.get_xlim()[0] < -1.2 and legend.count("infeasible") == 1


def test_a_batch_at_a_glance():
    ax = trjax.plot.batch(lanes())
    assert ax.get_title() == "Worst lanes: 1, 0, 2"
    assert ax.get_legend_handles_labels()[1] == ["CONVERGED: 2", "NONFINITE: 1"]
    assert "2 CONVERGED, 1 NONFINITE" in repr(lanes()) and len(repr(lanes())) < 400
    assert list(lanes().history.to_pandas().groupby("lane").size()) == list(lanes().steps[::2])


def test_profiles():
    ax = trjax.plot.profiles({"a": [1, 4, np.inf, np.nan], "b": [2, 1, 5, np.inf]})
    close(line(ax, "a"), [(1, 0.25), (1, 0.25), (4, 0.5), (6, 0.5)])
    close(line(ax, "b")[[0, -1], 1], (0.5, 0.75))


def test_a_solution_reads_well_and_escapes_text():
    solution = trjax.minimize(lambda p: (p["<b>"] ** 2, "<script>"), {"<b>": 0.0}, has_aux=True)
    page = solution._repr_html_()
    assert "&lt;b&gt;" in page and "&lt;script&gt;" in page and "<script>" not in page
    assert "CONVERGED" in repr(solution) and "Solution" in repr(jax.tree.map(jnp.shape, solution))
    with pytest.raises(ValueError, match="history=True"):
        trjax.plot.convergence(solution)
    with pytest.raises(ValueError, match="lane"):
        trjax.plot.convergence(lanes())
    with pytest.raises(IndexError):
        lanes().lane(3)
