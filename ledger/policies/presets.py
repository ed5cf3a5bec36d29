"""The ready-made policies. Each `NAME.yaml` has its scenarios in `NAME.test.yaml`."""

from pathlib import Path

from ledger.errors import InputError
from ledger.formats.policy import Policy
from ledger.policies.problems import quote


def _folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    shipped = package / "preset_files"
    return shipped if shipped.is_dir() else package.parent / "policies"


def preset_names() -> list[str]:
    """Return the names of the presets, sorted."""
    return sorted(path.stem for path in _folder().glob("*.yaml") if "." not in path.stem)


def preset_path(name: str) -> Path:
    """Return the commented YAML file of a preset."""
    if name not in (names := preset_names()):
        raise InputError(f"there is no preset {quote(name)}; choose from {', '.join(names)}")
    return _folder() / f"{name}.yaml"


def load_preset(name: str) -> Policy:
    """Return a preset's policy."""
    from ledger.policies.reading import load_policy  # Listing presets should not load pydantic.

    return load_policy(preset_path(name))
