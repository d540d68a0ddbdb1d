"""An evaluated point."""

from typing import NamedTuple

from ...linalg.arithmetic import Scalar, Vector


class Point(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector
