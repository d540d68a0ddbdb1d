"""Whether a call changes what a function can reach. One that does must never see a tracer."""

import gc
import types
from collections.abc import Iterable
from typing import Any

from ..tracing.unread import is_from_library, names_in

_MOST_OBJECTS = 50_000
_CONTAINERS = {"builtins", "collections", "functools", "types"}


class Reach:
    """The objects that can be reached from some functions and their arguments."""

    def __init__(self, roots: Any) -> None:
        self.roots, self.prints = roots, False
        self.objects, self.links = self._walk()

    def news(self) -> list[Any] | None:
        """What has become reachable since; or None if nothing changed."""
        objects, links = self._walk()
        new = [each for key, each in objects.items() if key not in self.objects]
        return new if new or links != self.links or self.prints else None

    def _walk(self) -> tuple[dict[int, Any], list[int]]:
        objects: dict[int, Any] = {}
        links: list[int] = []
        waiting = [self.roots]
        while waiting and len(links) < _MOST_OBJECTS:
            node = waiting.pop()
            links.append(id(node))
            if id(node) not in objects:
                objects[id(node)] = node
                waiting.extend(self._inside(node))
        return objects, links

    def _inside(self, node: Any) -> Iterable[Any]:
        owner = node if isinstance(node, type | types.FunctionType) else type(node)
        library = str(owner.__module__).partition(".")[0]
        if isinstance(node, types.ModuleType | types.FrameType) or (
            is_from_library(owner) and (owner is node or library not in _CONTAINERS)
        ):
            return getattr(node, "__dict__", {}).values() if _is_wrapper(node) else ()
        if isinstance(node, type):
            return [*vars(node).values(), *node.__bases__]
        if not isinstance(node, types.FunctionType):
            getattr(node, "__dict__", None)  # Python makes it on first use, which is no change
            return gc.get_referents(node)
        names = names_in(node.__code__)
        self.prints |= "print" in names
        named = [node.__globals__[name] for name in names if name in node.__globals__]
        return [*named, node.__closure__, node.__defaults__, node.__kwdefaults__, node.__dict__]


def _is_wrapper(node: Any) -> bool:
    return isinstance(node, types.FunctionType) and hasattr(node, "__wrapped__")
