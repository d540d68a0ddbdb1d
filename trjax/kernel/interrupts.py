"""Python's side of Ctrl-C. The runtime counts the presses, and ends its call with an error.

Python handles a signal only when it next runs a function or a loop, and there is none between that
error and the user's `except KeyboardInterrupt`. So the runtime also asks for a call at the next
exception. In that call the KeyboardInterrupt is raised, and it takes the error's place.

What the runtime calls must run no bytecode, which would take the KeyboardInterrupt too early.
"""

import ctypes
import functools
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

_ADDRESS = ctypes.c_void_p


def _from_python(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


_MAIN_THREAD = _from_python("PyThreadState_Get", _ADDRESS)() if _is_main_thread() else None


def for_runtime(tracer: int) -> tuple[Any, ...]:
    """What the runtime's `python` holds. `tracer` is the address of its function of that name."""
    import _signal  # type: ignore[import-not-found]

    getter = functools.partial(_signal.getsignal, int(signal.SIGINT))
    in_c = _from_python("PyOS_getsig", _ADDRESS, ctypes.c_int)(signal.SIGINT)
    watcher = _by_monitoring() if sys.version_info >= (3, 12) else _by_tracing(tracer)
    # Without a watcher the error comes first, and `int()` does nothing.
    return in_c if callable(getter()) else 0, getter, signal.default_int_handler, watcher or int


def _by_monitoring() -> Callable[[], None] | None:
    monitoring = sys.monitoring  # type: ignore[attr-defined]
    tool = next((each for each in (3, 4) if monitoring.get_tool(each) is None), None)
    if tool is None:
        return None
    monitoring.use_tool_id(tool, "trjax")
    stop_watching = lambda *_: _is_main_thread() and monitoring.set_events(tool, 0)
    monitoring.register_callback(tool, monitoring.events.RAISE, stop_watching)
    return functools.partial(monitoring.set_events, tool, monitoring.events.RAISE)


def _by_tracing(tracer: int) -> Callable[[], None] | None:
    """For Python 3.11. A debugger keeps its place."""
    if _MAIN_THREAD is None or sys.gettrace() or not hasattr(ctypes.pythonapi, "_PyEval_SetTrace"):
        return None
    trace = _from_python("_PyEval_SetTrace", ctypes.c_int, _ADDRESS, _ADDRESS, _ADDRESS)
    return functools.partial(trace, _MAIN_THREAD, tracer, None)
