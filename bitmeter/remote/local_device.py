"""A device's folder, and all that its owner can see and change without the network."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import msgspec

from bitmeter.remote.device_files import (
    CONFIG_FILE,
    NAME,
    STORE_FILE,
    erase_device,
    is_erased,
    require_not_erased,
)
from ledger.budget.cost import Cost, Spent
from ledger.budget.meter import RuleUsage, rule_usage
from ledger.errors import InputError, StoreError
from ledger.formats import canonical
from ledger.formats.policy import Policy
from ledger.policies.diff import Change, diff_policies
from ledger.policies.sources import PolicySource, as_policy
from ledger.util.clock import Clock, system_clock
from ledger.util.files import locked, write_durably
from protocol.device import membership
from protocol.device.device import Device, compile_policy
from protocol.device.store import DeviceStore
from protocol.wire.describe import describe_cost, describe_question
from protocol.wire.sealing import SEALED_BYTES


class Alarm(msgspec.Struct, frozen=True):
    """A lie that a device caught, and when by its own clock."""

    time: int
    message: str


class DeviceConfig(msgspec.Struct, tag="device1", tag_field="format"):
    """What a device keeps beside its meter. No promise rests on any of it."""

    urls: tuple[str, ...]
    unsafe_http: bool
    offered: bytes  # The policy last seen in force, for a device whose store does not yet say.
    # Policies followed before, each with the number of answers given by the time it went.
    earlier: list[tuple[int, bytes]] = []
    alarm: str | None = None
    replaced: int | None = None
    took_over: int | None = None
    revoked: int | None = None
    last_alarm: Alarm | None = None


class Disclosure(msgspec.Struct, frozen=True):
    """Something that left the device. `index` is its grant's place in the log."""

    time: int
    index: int
    cost: Cost
    gave: str
    question: str
    is_split: bool = False  # Between two servers, so that neither could read it.


class Proposal(msgspec.Struct, frozen=True):
    """A looser policy, or leaving tiers, that awaits the owner. `code` names exactly this."""

    code: str
    changes: list[Change]


class DeviceStatus(msgspec.Struct, frozen=True):
    """What has left a device and what remains. `alarm` is a lie that it has just caught."""

    client: str
    log_key: str
    log_size: int
    urls: tuple[str, ...]
    policy: str
    paused: bool
    opted_out: tuple[str, ...]
    spent: Spent
    disclosures: list[Disclosure]
    budgets: list[RuleUsage]
    owner_budgets: list[RuleUsage] | None
    proposal: Proposal | None
    alarm: str | None
    helpers: tuple[str, ...] = ()  # It answers only through these. With two, it answers nothing.
    tiers: tuple[str, ...] = ()
    unlisted_tiers: tuple[str, ...] = ()  # Those of `tiers` whose limits it does not have.
    replaced: int | None = None  # When another device took this one's place, by the log.
    took_over: int | None = None  # When enrolling this one last locked another out.
    least_cell: int | None = None  # With a helper, the fewest answers in a count that it releases.
    revoked: int | None = None  # When its client was revoked, by the log.
    last_alarm: Alarm | None = None  # Unlike `alarm`, no later reply clears it.


class LocalDevice:
    """An enrolled device's folder. Several processes may use one at a time."""

    def __init__(self, folder: str | Path, *, clock: Clock = system_clock) -> None:
        self.folder = Path(folder)
        self._clock = clock
        if is_erased(self.folder):
            erase_device(self.folder)  # A crash may have cut it short.
        self._config()
        self._store = DeviceStore(self.folder / STORE_FILE)

    def close(self) -> None:
        """Release the device's files."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def policy(self) -> Policy:
        """The platform's policy that this device follows."""
        return self._device().policy

    def status(self) -> DeviceStatus:
        """Say what has left this device, and what remains, by its own meter."""
        device, config = self._device(), self._config()
        now = max(self._clock(), device.time)
        history = [answer.spend for answer in reversed(device.answers)]
        owners = device.owner_policy and compile_policy(device.owner_policy).policy
        return DeviceStatus(
            client=device.client,
            log_key=device.trust.key,
            log_size=device.trust.size,
            urls=config.urls,
            policy=device.policy.name,
            paused=device.paused,
            opted_out=device.opted_out,
            spent=device.account.spent(),
            disclosures=[disclosure(device, config, n) for n in range(len(device.answers))],
            budgets=rule_usage(device.policy, history, now, device.tiers),
            owner_budgets=rule_usage(owners, history, now, device.tiers) if owners else None,
            proposal=_proposal(device, config),
            alarm=config.alarm,
            helpers=tuple(sorted(device.helpers)),
            tiers=device.tiers,
            unlisted_tiers=tuple(name for name in device.tiers if not device.policy.tier(name)),
            replaced=config.replaced,
            took_over=config.took_over,
            revoked=config.revoked,
            last_alarm=config.last_alarm,
            least_cell=device.least_cell if device.helpers else None,
        )

    def pause(self) -> None:
        """Answer nothing, and poll no more, until `resume`."""
        with self._store.edit(NAME) as device:
            device.paused = True

    def resume(self) -> None:
        """Take part again."""
        with self._store.edit(NAME) as device:
            device.paused = False

    def opt_out(self, metric: str) -> None:
        """Answer nothing about one metric."""
        with self._store.edit(NAME) as device:
            _require_among(metric, [each.name for each in device.policy.metrics])
            device.opted_out = tuple(sorted({*device.opted_out, metric}))

    def opt_in(self, metric: str) -> None:
        """Undo `opt_out`."""
        with self._store.edit(NAME) as device:
            names = {*device.opted_out, *(each.name for each in device.policy.metrics)}
            _require_among(metric, sorted(names))
            device.opted_out = tuple(name for name in device.opted_out if name != metric)

    def tighten(self, policy: PolicySource | None) -> None:
        """Keep the owner's budgets as well as the platform's; None drops them.

        Both must allow an answer, so nothing in the owner's policy can loosen the platform's.
        """
        owner_policy = None if policy is None else canonical_policy(policy)
        with self._store.edit(NAME) as device:
            device.owner_policy = owner_policy

    def consent(self, code: str) -> None:
        """Accept the looser policy, or the leaving of tiers, that `status` showed with this code."""
        with (
            self._editing_config() as config,
            changing_policy(self.folder, self._store, config) as device,
        ):
            proposal = _proposal(device, config)
            if proposal is None:
                raise InputError("no looser policy awaits consent")
            if proposal.code != code.strip().lower():
                raise InputError("that is not the code of the policy on offer; look at it again")
            device.follow_policy(_offered(device, config), owner_consents=True)
            device.consent_to_leaving()

    def _device(self) -> Device:
        require_not_erased(self.folder)
        if (device := self._store.load([NAME]).get(NAME)) is None:
            raise StoreError(f"{self.folder} has lost its device; remove it and enrol again")
        return device

    def _config(self) -> DeviceConfig:
        require_not_erased(self.folder)
        path = self.folder / CONFIG_FILE
        try:
            return msgspec.json.decode(path.read_bytes(), type=DeviceConfig)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self.folder} holds no device; check the path, or run `bitmeter device enrol`"
            ) from None
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise StoreError(
                f"{path} is damaged, or is from a later version; upgrade bitmeter, or enrol again "
                "in this folder, which keeps the device's meter"
            ) from None

    @contextmanager
    def _editing_config(self) -> Iterator[DeviceConfig]:
        with locked(self.folder):
            config = self._config()
            yield config
            write_config(self.folder, config)


def canonical_policy(policy: PolicySource) -> bytes:
    """Return a policy, however it was given, in the form in which a device keeps it."""
    return canonical.encode(as_policy(policy))


def write_config(folder: Path, config: DeviceConfig) -> None:
    """Replace a device's config durably."""
    write_durably(folder / CONFIG_FILE, msgspec.json.encode(config), mode=0o600)


@contextmanager
def changing_policy(folder: Path, store: DeviceStore, config: DeviceConfig) -> Iterator[Device]:
    """Edit a device whose policy may change, keeping the old one to word its earlier answers."""
    with store.edit(NAME) as device:
        was = device.pinned_policy
        yield device
        if device.pinned_policy != was and device.answers:
            # Written first: old questions count in the steps of the old ranges.
            config.earlier.append((len(device.answers), was))
            write_config(folder, config)
    config.offered = _offered(device, config)


def disclosure(device: Device, config: DeviceConfig, number: int) -> Disclosure:
    """Put one of a device's answers in words, under the policy that it followed then."""
    answer = device.answers[number]
    then = next(
        (policy for count, policy in config.earlier if number < count), device.pinned_policy
    )
    question = describe_question(answer.question, answer.metrics, compile_policy(then).policy)
    spend = answer.spend
    is_split = len(answer.report.sealed) > SEALED_BYTES
    gave = describe_cost(spend.cost)
    return Disclosure(spend.time, spend.index, spend.cost, gave, question, is_split)


def _offered(device: Device, config: DeviceConfig) -> bytes:
    if device.seen_policy is None:
        return config.offered
    return device.unfollowed_policy or device.pinned_policy


def _proposal(device: Device, config: DeviceConfig) -> Proposal | None:
    leaving = membership.leaving(device.memberships)
    if _offered(device, config) == device.pinned_policy and not leaving:
        return None
    offered = compile_policy(_offered(device, config))
    changes, digest = diff_policies(device.policy, offered.policy), offered.digest
    for tier, index in leaving.items():
        changes.append(Change("looser", f"this device leaves the tier {tier}, and its limits"))
        digest = hashlib.sha256(digest + index.to_bytes(8)).digest()
    return Proposal(digest.hex()[:24], changes)


def _require_among(metric: str, names: list[str]) -> None:
    if metric not in names:
        raise InputError(f"there is no metric {metric[:200]!r}; the policy has {', '.join(names)}")
