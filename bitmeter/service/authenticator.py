"""Who a request is from, and whether it may go on. Whatever is not shown to be allowed is denied."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

from bitmeter.remote.credentials import SCHEME, SignedRequest
from bitmeter.service.access.standing import replaced_signer
from bitmeter.service.access.tokens import TOKENS, Role, Token, hash_of, read_tokens
from bitmeter.service.problems import ProblemError
from bitmeter.service.settings import BURST_SECONDS, Settings
from bitmeter.service.shards.batching import Batcher
from bitmeter.service.shards.worker import ShardWorker
from ledger.budget.cost import Cost
from ledger.errors import StoreError, VerificationError
from ledger.formats.entries import shard_of
from ledger.formats.policy import Policy
from ledger.formats.units import MINUTE
from ledger.util.clock import system_clock
from protocol.device.device import CLOCK_SKEW
from protocol.wire.standing import replaced_in_words

UNKNOWN_KEY = (
    "this is not the key that is enrolled for the client. Ask the platform why before enrolling "
    "again, which would lock out any device that has taken this one's place"
)

_FRESH_SECONDS = 1.0
_REST_SECONDS = 5.0
_MOST_CALLERS = 200_000


class RateLimit:
    """A token bucket for each caller, kept as the time at which it would be full again."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._full_at: dict[str, float] = {}

    def check(self, caller: str) -> None:
        """Raise if the caller has no request left."""
        if self._full_at.get(caller, 0) + 1 / self._rate - time.monotonic() > BURST_SECONDS:
            raise ProblemError(
                429, f"over the limit of {self._rate:g} requests a second; slow down"
            )

    def take(self, caller: str) -> None:
        """Count a request, or raise if it is one too many."""
        self.check(caller)
        now = time.monotonic()
        self._full_at[caller] = max(self._full_at.get(caller, 0), now) + 1 / self._rate
        if len(self._full_at) > _MOST_CALLERS:
            busy = {name: at for name, at in self._full_at.items() if at > now}
            self._full_at = busy if len(busy) < _MOST_CALLERS // 2 else {}


@dataclass
class Directory:
    """The tokens and the policy as they were a moment ago, so that no request waits to read them."""

    tokens: dict[str, Token]
    policy: Policy
    stale_at: float

    def __post_init__(self) -> None:
        self.cost = lru_cache(maxsize=256)(self._cost)

    def _cost(
        self,
        metrics: tuple[str, ...],
        purpose: str | None,
        bits: int,
        noise: tuple[str | None, str | None],
        public_bits: int,
        mechanism: str | None,
    ) -> Cost:
        epsilon, keep = noise
        return Cost.of(
            self.policy,
            metrics,
            purpose=purpose,
            bits=bits,
            epsilon=epsilon,
            keep=keep,
            public_bits=public_bits,
            mechanism=mechanism,
        )


class Authenticator:
    """Checks credentials and rates. It is used only on the event loop."""

    def __init__(self, workers: Sequence[ShardWorker], settings: Settings) -> None:
        self._workers = workers
        self._tokens = RateLimit(settings.token_rate)
        self._devices = RateLimit(settings.device_rate)
        self._anonymous = RateLimit(settings.address_rate)
        self._failures = RateLimit(settings.address_rate)
        self._thread = ThreadPoolExecutor(1, "directory")
        self._reload = Batcher[None, Directory](lambda all: [self._load()] * len(all), self._thread)
        self._resting_until = [0.0] * len(workers)
        self.directory = self._load()

    def close(self) -> None:
        """Release the thread."""
        self._thread.shutdown(cancel_futures=True)

    def anonymous(self, address: str) -> None:
        """Let in a request that needs no credential."""
        self._anonymous.take(address)

    async def bearer(self, secret: str, role: Role, address: str) -> Token:
        """Return the live token of this role that `secret` is."""
        if not secret:
            raise self.denied(
                address, f"this needs a token of role {role}, as Authorization: Bearer"
            )
        digest = hash_of(secret)
        is_new = digest not in self.directory.tokens
        if is_new:
            self._failures.check(address)
        if is_new or time.monotonic() > self.directory.stale_at:
            self.directory = await self._reload(None)
        token = self.directory.tokens.get(digest)
        if token is None or token.revoked or (token.expires and token.expires <= system_clock()):
            raise self.denied(address, "the token is unknown, revoked or expired; ask for another")
        self._tokens.take(digest)
        if token.role is not role:
            raise ProblemError(403, f"this needs a token of role {role}, not {token.role}")
        return token

    def signed(self, header: str, path: str, body: bytes, address: str) -> SignedRequest:
        """Return a device's request, timely but not yet verified."""
        self._failures.check(address)
        try:
            request = SignedRequest.parse(header, "POST", path, body)
        except VerificationError as error:
            raise self.denied(address, str(error), SCHEME) from None
        if abs(request.time - system_clock()) > CLOCK_SKEW:
            detail = (
                f"the device's clock and the service's differ by over {CLOCK_SKEW // MINUTE} "
                "minutes; set the one that is wrong"
            )
            raise self.denied(address, detail, SCHEME)
        return request

    async def device(self, request: SignedRequest, address: str) -> None:
        """Let in a request that an enrolled device signed."""
        worker = self.worker_of(request.client)
        state = await worker.identify(request)
        if state is None:
            former = await worker.read(lambda: replaced_signer(worker.shard, request))
            if former is None:
                raise self.denied(address, UNKNOWN_KEY, SCHEME)
            # It uses up neither its successor's rate, nor that of others at its address.
            self._devices.take(former.key.hex())
            raise ProblemError(401, replaced_in_words(former.time), {"WWW-Authenticate": SCHEME})
        self._devices.take(request.client)  # Only now, or anyone could use up a device's rate.
        if state.revoked:
            raise ProblemError(403, "this client is revoked, and takes no further part")

    def key_holder(self, request: SignedRequest, key: bytes, address: str) -> None:
        """Let in a request that is signed by the key that it names."""
        try:
            request.verify(key, self.worker_of(request.client).shard.origin)
        except VerificationError:
            raise self.denied(address, "the request is not signed by its key", SCHEME) from None
        self._devices.take(key.hex())

    def worker_of(self, client: str) -> ShardWorker:
        """Return the worker of a pseudonym's shard."""
        return self._workers[shard_of(client, len(self._workers))]

    def denied(self, address: str, detail: str, scheme: str = "Bearer") -> ProblemError:
        """Count a bad credential against its address, and return the error for it."""
        self._failures.take(address)
        return ProblemError(401, detail, {"WWW-Authenticate": scheme})

    def _load(self) -> Directory:
        """Read shard 0, or while it is down the next that answers."""
        now = time.monotonic()
        for number in sorted(range(len(self._workers)), key=lambda n: self._resting_until[n] > now):
            try:
                with self._workers[number].shard.snapshot() as snapshot:
                    tokens = read_tokens(snapshot.records(TOKENS))
                    policy = snapshot.compiled_policy.policy
            except StoreError as error:
                self._resting_until[number], fault = time.monotonic() + _REST_SECONDS, error
            else:
                return Directory(tokens, policy, now + _FRESH_SECONDS)
        raise fault
