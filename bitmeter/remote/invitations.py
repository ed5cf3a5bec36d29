"""Enrolment tokens as the library and the client return them."""

import logging
from collections.abc import Iterable

from ledger.util.text import counted

log = logging.getLogger("bitmeter.enrolment")

ONE_DEVICE_AT_A_TIME = (
    "A device that enrols with the new token locks the earlier one out; to keep both, give each "
    "device an id of its own"
)


class EnrolmentTokens(list[str | None]):
    """A token for each id, or None. `has_device` says whose token would replace a device."""

    def __init__(self, tokens: Iterable[str | None], has_device: Iterable[bool]) -> None:
        super().__init__(tokens)
        self.has_device = list(has_device)

    def warn_of_replacements(self) -> None:
        """Log how many tokens would lock a device out. No id is named."""
        at_risk = {token for token, known in zip(self, self.has_device, strict=True) if known}
        if at_risk:
            count = counted(len(at_risk), "enrolment token")
            log.warning("%s for an id that already has a device. %s", count, ONE_DEVICE_AT_A_TIME)
