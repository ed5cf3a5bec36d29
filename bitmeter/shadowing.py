"""Says so when a user's own module hides one of the packages that are installed with bitmeter.

This runs before they are imported, so it uses none of them, and the user's module is not run.
"""

import sys
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("ledger", "protocol", "auditor")
_BAD_INPUT = 2


def refuse_shadowing(*needed: str) -> None:
    """Raise `ImportError` if one of these packages is hidden. The command needs all, and exits."""
    problems = [
        f"{path} hides bitmeter's own package `{name}`; rename it, for example to my_{path.name}"
        for name in (_PACKAGES if _is_the_command() else needed)
        if (path := _hidden_by(name))
    ]
    if not problems:
        return
    if _is_the_command():
        print("\n".join(f"error: {problem}" for problem in problems), file=sys.stderr)
        sys.exit(_BAD_INPUT)
    raise ImportError("\n".join(problems))


def guarded(load: Callable[[str], object], needs: Mapping[str, str]) -> Callable[[str], object]:
    """Wrap a `__getattr__`, given the package that each name needs. Others may stay hidden."""

    def load_if_possible(name: str) -> object:
        if name in needs:
            refuse_shadowing(needs[name])
        return load(name)

    return load_if_possible


def _hidden_by(name: str) -> Path | None:
    """Return the file or folder that `import name` finds, unless it is the one beside bitmeter."""
    try:
        spec = find_spec(name)
    except ValueError:  # Something made at run time has the name, and there is no file to blame.
        return None
    if spec is None:
        return None
    found = next(iter(spec.submodule_search_locations or ()), spec.origin)
    ours = Path(__file__).parent.parent / name
    if found is None or Path(found).resolve() == ours.resolve():
        return None
    return Path(found)


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    # Python is still looking for the module, whose name precedes the arguments.
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)] in ("bitmeter", "-mbitmeter")
    return Path(program).name == "bitmeter"
