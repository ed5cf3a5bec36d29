"""The only types that hold a device's value or its bits. Sealing is their only way out."""

from collections.abc import Callable, Sequence
from typing import NoReturn

from ledger.formats.units import MILLION
from protocol.wire import sealing, shares
from protocol.wire.domain import Domain, LazyVector
from protocol.wire.questions import Question, true_answer

RandBelow = Callable[[int], int]


def randomize(bit: int, keep: int, randbelow: RandBelow) -> int:
    """Return `bit` with probability `keep` millionths, otherwise a fair coin."""
    # One integer draw settles both, so the odds are exactly those charged for.
    draw, coin = divmod(randbelow(2 * MILLION), 2)
    return bit if draw < keep else coin


class _Private:
    __slots__ = ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot be printed, compared, copied or stored")

    __str__ = __format__ = __bool__ = __hash__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __reduce__ = __reduce_ex__ = __getstate__ = _refuse


class PrivateValue(_Private):
    """A device's values for the metrics of one question, clipped to their grids."""

    __slots__ = ("__domains", "__points")

    def __init__(self, domains: Sequence[Domain], values: Sequence[object]) -> None:
        self.__domains = domains
        # Encoding a whole vector would take far longer with a value than without.
        self.__points = [
            LazyVector(domain, value) if domain.length else domain.encode(value)
            for domain, value in zip(domains, values, strict=True)
        ]

    def answer(self, question: Question, bits: int, randbelow: RandBelow) -> "PrivateBits":
        """Return the true bits of a question that has passed `check_question`."""
        return PrivateBits(*true_answer(question, self.__domains, self.__points, randbelow), bits)


class PrivateBits(_Private):
    """An answer. `choice` says which bits a device drew, and owes nothing to its value."""

    __slots__ = ("__answer", "__bits", "__choice")

    def __init__(self, answer: int, choice: int, bits: int) -> None:
        self.__answer, self.__choice, self.__bits = answer, choice, bits

    def seal(self, keep: int, randbelow: RandBelow, round_key: bytes, header: bytes) -> bytes:
        """Add noise to each bit, and encrypt for a single server."""
        noisy = sum(bit << place for place, bit in enumerate(self.__noisy(keep, randbelow)))
        return sealing.seal(noisy, self.__choice, round_key, header)

    def seal_shares(self, keep: int, randbelow: RandBelow, address: shares.Address) -> bytes:
        """Add noise to each bit, split it, and encrypt one share for each server."""
        return shares.seal(self.__noisy(keep, randbelow), address)

    def __noisy(self, keep: int, randbelow: RandBelow) -> list[int]:
        """Only the bits that were paid for come out."""
        places = range(self.__bits)
        return [randomize(self.__answer >> place & 1, keep, randbelow) for place in places]
