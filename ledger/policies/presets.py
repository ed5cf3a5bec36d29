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
    return sorted(path.stem for path in _folder().glob("*.yaml") if not holds_scenarios(path))


def preset_path(name: str) -> Path:
    """Return the commented YAML file of a preset."""
    if name not in (names := preset_names()):
        raise InputError(f"there is no preset {quote(name)}; choose from {', '.join(names)}")
    return _folder() / f"{name}.yaml"


def preset_summary(name: str) -> str:
    """Return the line that opens a preset's file and says what it is for."""
    return preset_path(name).read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def copy_preset(name: str, destination: str | Path) -> tuple[Path, Path]:
    """Write a preset and its scenarios as new files to edit, and return their paths."""
    source, policy = preset_path(name), Path(destination)
    copies = {policy: source, scenarios_beside(policy): scenarios_beside(source)}
    if taken := next((path for path in copies if path.exists()), None):
        raise InputError(f"{taken} already exists; choose another name, or move it away")
    for path, original in copies.items():
        text = original.read_text(encoding="utf-8")
        with path.open("x", encoding="utf-8") as file:
            file.write(text.replace(f"policy test {source.name}", f"policy test {policy.name}"))
    return policy, scenarios_beside(policy)


def holds_scenarios(path: Path) -> bool:
    """Say whether a file is named as scenarios are."""
    return path.stem.endswith(".test")


def scenarios_beside(policy: Path) -> Path:
    """Return where a policy file's scenarios are kept: `a.yaml` has `a.test.yaml`."""
    return policy.parent / f"{policy.stem}.test{policy.suffix}"


def load_preset(name: str) -> Policy:
    """Return a preset's policy."""
    from ledger.policies.reading import load_policy  # Listing presets should not load pydantic.

    return load_policy(preset_path(name))
