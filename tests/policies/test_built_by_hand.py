"""Policies that a program builds, rather than reads from a file."""

import pytest
from msgspec.structs import replace

from bitmeter import InputError, Ledger, audit
from ledger.formats.policy import Purpose, Tier
from tests.support.ledgers import make_ledger, policy

AGE, HEIGHT = policy().metrics
ADS, SAFETY = Purpose("ads", ("age",)), Purpose("safety", ("age",))
ADULTS, MINORS = Tier("adults", ("age",)), Tier("minors", ("age",))


@pytest.mark.parametrize(
    ("field", "parts"),
    [
        ("metrics", (HEIGHT, AGE)),
        ("metrics", (AGE, AGE)),
        ("purposes", (SAFETY, ADS)),
        ("purposes", (ADS, ADS)),
        ("tiers", (MINORS, ADULTS)),
        ("tiers", (MINORS, MINORS)),
    ],
)
def test_lists_that_would_fail_every_audit_are_never_logged(tmp_path, field, parts):
    faulty = replace(policy(), version=2, **{field: parts})
    with pytest.raises(InputError, match=f"{field} are not sorted"):
        Ledger.create(tmp_path / "new", faulty)
    with make_ledger(tmp_path / "old") as ledger:
        with pytest.raises(InputError, match=f"{field} are not sorted"):
            ledger.apply_policy(faulty, allow_looser=True)
        assert audit(ledger).findings == []
