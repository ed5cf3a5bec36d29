"""The release's number. Reading it from the installed metadata would slow every start."""

VERSION = "0.1.0"  # A test holds it to pyproject.toml.
