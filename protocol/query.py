"""What an analyst asks. All of it is public, and it is also the body of the HTTP request."""

import msgspec
from msgspec.structs import force_setattr


class Query(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A statistic of one metric, or of two. Only `metrics` is required.

    An option left as None takes the default that docs/reference/statistics.md gives.
    """

    metrics: tuple[str, ...]
    stat: str = "mean"
    method: str = "auto"
    epsilon: str | None = None  # Decimal text, for each bit; `keep` names the same noise.
    keep: str | None = None
    purpose: str | None = None
    bits_per_client: int = 1

    q: float | None = None  # Which quantile.
    bins: int | None = None  # Of a histogram, or of each side of Kendall's grid.
    order: int | None = None  # Which central moment.
    raw: bool = False  # Variance as E[x^2] - E[x]^2, not centred on a first estimate.

    alpha: float | None = None  # Bit j is asked in proportion to 2^(alpha j).
    gamma: float | None = None  # The same, for the first round of `adaptive`.
    delta: float | None = None  # That round's share of the clients.
    caching: bool = True  # Count that round's answers in the result too.
    squash: float | None = None  # Zero the bits whose mean is under this many noise deviations.
    signed: str | None = None  # "split" or "shift".
    device_chosen: bool = False  # Each device draws its own bit positions.
    bit_means: tuple[float, ...] | None = None  # What `optimal` allocates by, lowest bit first.
    find_range: bool = True  # Let `adaptive` and `threshold` clip to where the values lie.
    trim: float | None = None  # Cap this outer share of the values before taking their mean.

    def __post_init__(self) -> None:
        # A query is stored and read back as JSON, so take what Python callers naturally write.
        names = (self.metrics,) if isinstance(self.metrics, str) else self.metrics
        force_setattr(self, "metrics", tuple(names))
        for name in "epsilon", "keep":
            if (amount := getattr(self, name)) is not None:
                force_setattr(self, name, str(amount))
        for name in "q", "alpha", "gamma", "delta", "squash", "trim":
            if (number := getattr(self, name)) is not None:
                force_setattr(self, name, float(number))
        if self.bit_means is not None:
            force_setattr(self, "bit_means", tuple(map(float, self.bit_means)))
