"""Pictures of solves. Each function draws on `ax`, or on a new figure, and returns those axes."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as _error:
    raise ImportError('trjax.plot needs Matplotlib, which the extra "plot" installs.') from _error

from ._plane import path, poll
from ._results import batch, fit, profiles
from ._runs import convergence, radii

__all__ = ["batch", "convergence", "fit", "path", "poll", "profiles", "radii"]
