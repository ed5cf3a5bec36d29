"""What an operator chooses, and the limits that are fixed."""

from collections.abc import Collection
from dataclasses import dataclass

from bitmeter.service.access.origins import exact_origins
from ledger.errors import InputError, argument

BATCH_BODY_BYTES = 1 << 20
BODY_BYTES = 16 << 10
BODY_SECONDS = 10.0
BURST_SECONDS = 5


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Times are seconds. Rates are requests a second to one process, with five seconds' burst."""

    public_log: bool = False
    access_log: bool = False
    allow_origins: Collection[str] = ()  # The sites whose pages may call the device routes.
    poll_interval: float = 2.0
    presence: float = 60.0  # How long a check-in counts for.
    visit_interval: float = 3600.0  # When a device with nothing in sight should come back.
    token_rate: float = 2000.0
    device_rate: float = 10.0
    address_rate: float = 200.0  # Of requests with no credential, or a bad one.

    def __post_init__(self) -> None:
        object.__setattr__(self, "allow_origins", exact_origins(self.allow_origins))
        if not 0.05 <= self.poll_interval <= 3600:
            raise InputError(f"{argument('poll_interval')} is from 0.05 to 3600 seconds")
        if not 3 * self.poll_interval <= self.presence <= 86_400:
            raise InputError(
                f"{argument('presence')} is from three poll intervals to a day, in seconds"
            )
        if not 1 <= self.visit_interval <= 604_800:
            raise InputError(
                f"{argument('visit_interval')} is from one second to a week, in seconds"
            )
        if not all(1 <= r <= 1e9 for r in (self.token_rate, self.device_rate, self.address_rate)):
            raise InputError("a rate is at least one request a second")
