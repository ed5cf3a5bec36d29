"""Package exports that load on first use, which keeps the command line quick to start."""

from collections.abc import Callable
from importlib import import_module


def lazy_exports(package: str, homes: dict[str, list[str]]) -> Callable[[str], object]:
    """Return a module `__getattr__` that finds each name in the module `homes` lists it under."""
    modules = {name: module for module, names in homes.items() for name in names}

    def load(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(modules[name]), name)

    return load
