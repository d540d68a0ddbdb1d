"""Many problems in two variables as one function, so that each solver compiles once for all."""

import jax
import jax.numpy as jnp
import numpy as np

import trjax


@jax.custom_jvp
def _square_with_wrong_slope(x):
    return x**2


_square_with_wrong_slope.defjvp(lambda x, dx: (x[0] ** 2, -2 * x[0] * dx[0]))

FUNCTIONS = {
    "rosenbrock": lambda x, y, p: 100 * (y - x**2) ** 2 + (1 - x) ** 2 + p,
    "log": lambda x, y, p: x - jnp.log(x) + y**2,
    "constant": lambda x, y, p: p + 0 * x,
    "power": lambda x, y, p: (x + 1) ** 2 + x**2.5 + y**2,
    "root_power": lambda x, y, p: x + x**1.5 + (y - 1) ** 2,
    "bowl": lambda x, y, p: (x - p) ** 2 + y**2,
    "slope": lambda x, y, p: -x,
    "coupled": lambda x, y, p: (x - 2) ** 2 + (y - 3) ** 2 + x * y,
    "wrong_slope": lambda x, y, p: _square_with_wrong_slope(x) + y**2 + p,
    "saddle": lambda x, y, p: x**2 + (y**2 - 1) ** 2,
    "quartic": lambda x, y, p: (x - p) ** 4 + y**2,
    "valley": lambda x, y, p: (x + y - p) ** 2 + 1,
    "circle": lambda x, y, p: (x**2 + y**2 - 1) ** 2,
    "parabola": lambda x, y, p: p * x**2 / 2 - x + y**2,
    "chain": lambda x, y, p: (x - p) ** 2 + (y - x) ** 2,
    "exponential": lambda x, y, p: jnp.exp(x) - p * x + (y - x) ** 2,
    "cancelling": lambda x, y, p: x**2 - 2 * p * x + p**2 + 1 - jnp.cos(y),
    "kink": lambda x, y, p: jnp.abs(x - p) + 0.5 * (x - p) + y**2,
}


# A batch evaluates every branch, so it gets only those that its tests need.
BATCHED = ("rosenbrock", "log", "bowl", "coupled", "valley", "parabola", "chain", "exponential")
FUNCTIONS = {name: FUNCTIONS[name] for name in (*BATCHED, *FUNCTIONS)}


def objective(point, data, branches=None):
    """The value, and as aux the point. Outside the bounds it is -1e30, which no solver resists."""
    x, y = point / data["units"]
    value = jax.lax.switch(data["kind"], list(FUNCTIONS.values())[:branches], x, y, data["p"])
    outside = jnp.any((point < data["lower"]) | (point > data["upper"]))
    return data["factor"] * value - jnp.where(outside, 1e30, 0), point


def case(name, start, p=0.0, *, lower=-np.inf, upper=np.inf, factor=1.0, units=1.0, dtype=float):
    pair = lambda value: np.broadcast_to(np.asarray(value, dtype), 2)
    return {
        "kind": np.int32(list(FUNCTIONS).index(name)),
        "start": pair(start) * pair(units),
        "p": np.asarray(p, dtype),
        "lower": pair(lower) * pair(units),
        "upper": pair(upper) * pair(units),
        "factor": np.asarray(factor, dtype),
        "units": pair(units),
        # Data with an infinity gets guarded derivatives, which are a program of their own.
        "unused": np.asarray(np.inf, dtype),
    }


def stack(cases):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases)


def solve(entry, data, branches=None, **keywords):
    limits = {"lower": data["lower"], "upper": data["upper"]}
    return trjax.minimize(
        entry.pose(objective),
        data["start"],
        (data, branches),
        solver=entry.solver,
        constraints=entry.constraints,
        has_aux=True,
        **limits,
        **keywords,
    )


_BATCHED = {}


def _batched_with_derivatives(entry):
    def total(moving, data, weights):
        def lane(p, upper, start, data):
            fields = {"p": p * moving["shared"], "upper": upper, "start": start}
            solution = solve(entry, data | fields, len(BATCHED))
            return solution.x, solution.value, solution.bound_multipliers, solution.status

        *outputs, status = jax.vmap(lane)(moving["p"], moving["upper"], moving["start"], data)
        return jnp.sum(jnp.column_stack(outputs) * weights), (outputs[0], status)

    return jax.jit(jax.grad(total, has_aux=True))


def batch_gradient(entry, cases, weights):
    """Gradient, x and status of five lanes. `weights` go with (x, value, bound_multipliers)."""
    data = stack(cases)
    moving = {name: data[name] for name in ("p", "upper", "start")} | {"shared": np.array(1.0)}
    weights = np.broadcast_to(np.asarray(weights, float), (5, 5))
    function = _BATCHED.setdefault(entry.name, _batched_with_derivatives(entry))
    gradient, (x, status) = function(moving, data, weights)
    return gradient, x, status
