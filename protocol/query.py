"""What an analyst asks. All of it is public, and it is also the body of the HTTP request."""

from collections.abc import Iterable, Mapping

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
    where: tuple[str, ...] = ()  # Like "country=DE". Values of one attribute are alternatives.
    by: tuple[str, ...] = ()  # Attributes whose values divide the clients into segments.
    baseline: str | None = None  # A value of one of those, which the others are compared with.
    sample: float | None = None  # Ask only this share of the clients, drawn at random.

    def __post_init__(self) -> None:
        # A query is stored and read back as JSON, so take what Python callers naturally write.
        if isinstance(self.where, Mapping):
            force_setattr(self, "where", _conditions(self.where))
        for name in "metrics", "where", "by":
            force_setattr(self, name, _texts(getattr(self, name)))
        if self.baseline is not None:
            force_setattr(self, "baseline", str(self.baseline))
        for name in "epsilon", "keep":
            if (amount := getattr(self, name)) is not None:
                force_setattr(self, name, str(amount))
        for name in "q", "alpha", "gamma", "delta", "squash", "trim", "sample":
            if (number := getattr(self, name)) is not None:
                force_setattr(self, name, float(number))
        for name in self.__struct_fields__:
            if (
                getattr(value := getattr(self, name), "shape", None) == ()
            ):  # One of numpy's scalars.
                force_setattr(self, name, value.item())
        if self.bit_means is not None:
            force_setattr(self, "bit_means", tuple(map(float, self.bit_means)))


def _texts(given: object) -> tuple[str, ...]:
    """Take one text or several. numpy's are made plain, or they could not be stored."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return () if given is None else (str(given),)


def _conditions(wanted: Mapping[str, object]) -> list[str]:
    return [f"{name}={value}" for name, values in wanted.items() for value in _texts(values)]
