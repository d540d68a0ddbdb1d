"""What a dense step costs beside a product with the Hessian, judged from the traced program."""

import math
from typing import Any

from ..linalg.arithmetic import LARGEST_SMALL
from ..tracing.closures import programs_in
from .objective import Objective, SumOfLosses
from .problem import FlatProblem

_TURNS = 20  # a guess for a while loop
_PASSES = 2  # over the function's operations in a product: forward, and back
_FEWEST_PRODUCTS = 36  # in a matrix-free step, with its share of scaling and of tests
_FREE = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose")


def operations(program: Any) -> float:
    """About how many multiplications and additions the jaxpr makes."""
    total = 0.0
    for equation in program.eqns:
        name, options = equation.primitive.name, equation.params
        sizes = [math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars]
        if inner := list(programs_in(list(options.values()))):
            turns = _TURNS if name == "while" else options.get("length", 1)
            total += turns * sum(map(operations, inner))
        elif name == "dot_general":
            summed = options["dimension_numbers"][0][0]
            total += sizes[0] * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif name not in _FREE:
            total += sum(sizes)
    return total


def products_for_dense_step(objective: Objective, size: int) -> int:
    """The matrix takes half a product for each variable, as its columns share their loads. Then
    come a fit's J^T J, and about two factorisations."""
    try:
        product = _PASSES * (size + sum(operations(x.program.jaxpr) for x in objective.programs()))
        rows = objective.count if isinstance(objective, SumOfLosses) else 0
        return round(size / 2 + size**2 * (rows / 2 + size / 3) / product)
    except TypeError:  # its data has a symbolic shape
        return size


def favours_cheap_algebra(problem: FlatProblem, size: int) -> bool:
    """Sparse factors, or else products. Only a problem whose pattern was sought is a candidate."""
    if not isinstance(problem.sparsity, str):
        return problem.structure is not None
    # Without reverse mode, even a gradient takes a pass for each variable.
    is_plain = problem.objective.first.reverse and problem.rows is None and not problem.black_boxes
    is_candidate = is_plain and size > LARGEST_SMALL
    return is_candidate and products_for_dense_step(problem.objective, size) >= _FEWEST_PRODUCTS
