"""Package exports that load on first use, which keeps the command line quick to start."""

import sys
from collections.abc import Callable
from importlib import import_module


def lazy_exports(
    package: str, names_by_module: dict[str, list[str]]
) -> tuple[list[str], Callable[[str], object], Callable[[], list[str]]]:
    """Return a package's `__all__`, `__getattr__` and `__dir__`.

    Type checkers cannot follow this, so the package also imports each name under `TYPE_CHECKING`,
    as `from module import name as name`. A test holds the two lists together.
    """
    module_of = {name: module for module, names in names_by_module.items() for name in names}

    def load(name: str) -> object:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(module_of[name]), name)

    def list_names() -> list[str]:
        special = [name for name in vars(sys.modules[package]) if name.startswith("__")]
        return [*module_of, *special]

    return sorted(module_of), load, list_names
