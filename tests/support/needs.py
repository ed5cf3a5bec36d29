import os

import pytest


def need(present, reason):
    """Skip for want of a folder, tool or service; under CI that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
