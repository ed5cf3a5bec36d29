"""Enrolling a device: its key, and what it pins. Each step may be repeated after a crash."""

from contextlib import closing, suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from bitmeter.remote.connection import Authorise, Connection
from bitmeter.remote.credentials import client_of_token, sign_request
from bitmeter.remote.device_files import (
    CONFIG_FILE,
    NAME,
    SEED_FILE,
    STORE_FILE,
    require_not_erased,
)
from bitmeter.remote.local_device import (
    DeviceConfig,
    changing_policy,
    write_config,
)
from bitmeter.remote.value_reader import log
from ledger.errors import InputError, VerificationError
from ledger.formats import canonical, signing
from ledger.formats.entries import shard_of
from ledger.formats.note import COSIGNATURE, VerifierKey
from ledger.keys.files import Keys, read_keys
from ledger.policies.diff import loosens
from ledger.util.clock import Clock
from ledger.util.files import locked, write_durably
from protocol.device.device import Device, compile_policy, proven_policy
from protocol.device.store import DeviceStore
from protocol.wire.messages import Enrolment, LogKeys, Update
from protocol.wire.standing import Enrolled, took_over_in_words
from protocol.wire.ticket import LogTrust, follow_any


class Pins(msgspec.Struct, frozen=True):
    """What a device is told from outside. Where it has no keys or policy, it takes the service's."""

    keys: list[VerifierKey] | None
    witnesses: tuple[str, ...]
    quorum: int
    policy: bytes | None
    helper: str | None = None
    tiers: tuple[str, ...] = ()


def signer(secret: bytes, origin: str, client: str, clock: Clock) -> Authorise:
    """Return what signs a device's requests."""
    return lambda *request: sign_request(secret, origin, client, clock(), *request)


def wanted_witnesses(given: Keys, quorum: int | None) -> tuple[tuple[str, ...], int]:
    """Return distinct witnesses in vkey text, and how many must cosign: by default a majority."""
    witnesses = {key.public: key for key in read_keys(given)}.values()
    for key in witnesses:
        if key.algorithm != COSIGNATURE:
            raise InputError(f"{key.name} is not a witness's key; give the witness's witness.vkey")
    if quorum is None:
        quorum = min(len(witnesses) // 2 + 1, len(witnesses))
    elif not 1 <= quorum <= len(witnesses):
        raise InputError(f"a quorum of {quorum} cannot be met by {len(witnesses)} witnesses")
    return tuple(map(str, witnesses)), quorum


def wanted_helper(given: Keys | None) -> str | None:
    """Return the vkey text of the one helper that a device is told to insist on."""
    if given is None:
        return None
    keys = read_keys(given)
    if len(keys) != 1 or keys[0].algorithm == COSIGNATURE:
        raise InputError("a device has one helper; give that helper's helper.vkey")
    return str(keys[0])


def enrol(
    folder: Path,
    connection: Connection,
    token: str,
    pins: Pins,
    unsafe_http: bool,
    clock: Clock,
) -> None:
    """Make `folder` a device."""
    if (client := client_of_token(token := token.strip())) is None:
        raise InputError("that is not an enrolment token, which starts with bme1_; copy it again")
    require_not_erased(folder)
    claims = connection.call("GET", "/v1/log", None, LogKeys).keys
    claimed = VerifierKey.parse(claims[shard_of(client, len(claims))])
    offered_keys = [claimed] if pins.keys is None else pins.keys
    keys = [key for key in offered_keys if key.name == claimed.name]
    if not keys:
        raise VerificationError(
            f"the service keeps the log {claimed.name[:200]}, and the key given is for another; "
            "check the URL and the key"
        )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with locked(folder), closing(DeviceStore(folder / STORE_FILE, create=True)) as store:
        known = store.load([NAME]).get(NAME)
        if known and (known.client, known.trust.origin) != (client, claimed.name):
            raise InputError(f"{folder} holds another client's device and meter; use a new folder")
        if known and pins.policy and loosens(known.policy, compile_policy(pins.policy).policy):
            raise InputError(
                f"the policy given is looser than the one that {folder} follows; enrol without it, "
                "and have the owner accept it with `bitmeter device consent`"
            )
        secret = known.secret if known else signing.new_secret(_seed(folder))
        request = Enrolment(token, signing.public_key(secret), known.trust.size if known else 0)
        sign = signer(secret, claimed.name, client, clock)
        update = connection.call("POST", "/v1/device/enrol", request, Enrolled, sign)
        if update.policy is None:
            raise VerificationError("the service enrolled this device without giving it a policy")
        config = DeviceConfig(connection.urls, unsafe_http, b"", _earlier_policies(folder))
        if known:
            # It keeps its meter, its policy and what it has seen of the log.
            config.offered = known.pinned_policy
            with changing_policy(folder, store, config) as device:
                if pins.witnesses:
                    device.trust = replace(
                        device.trust, witnesses=pins.witnesses, quorum=pins.quorum
                    )
                device.pinned_helper = pins.helper or device.pinned_helper
                device.observe(update.whole_news())
                if pins.keys is not None:
                    _require_key_among(keys, device.trust, update)
                if pins.policy:
                    device.follow_policy(pins.policy)
                device.see_policy(proven_policy(update.policy, device.trust), update.policy.index)
                _take_tiers(device, update, pins)
        else:
            trust = _first_trust(keys, pins, update)
            entry = proven_policy(update.policy, trust)
            config.offered = canonical.encode(entry.policy)
            device = Device(secret, client, trust, pins.policy or config.offered)
            device.pinned_helper = pins.helper
            device.see_policy(entry, update.policy.index)
            _take_tiers(device, update, pins)
            store.save({NAME: device})
        config.took_over = update.took_over
        write_config(folder, config)
        (folder / SEED_FILE).unlink(missing_ok=True)
    if update.took_over is not None:
        log.warning(took_over_in_words(update.took_over))


def _take_tiers(device: Device, update: Update, pins: Pins) -> None:
    device.see_tiers(update.tiers, device.trust)
    for tier in pins.tiers:  # Last, so that no earlier leave can undo a pin.
        device.pin_tier(tier)


def _seed(folder: Path) -> bytes:
    """Durable before the token is used, because a used token is good only with the same key."""
    path = folder / SEED_FILE
    if not path.exists():
        write_durably(path, signing.new_secret()[:32], mode=0o600)
    return path.read_bytes()


def _earlier_policies(folder: Path) -> list[tuple[int, bytes]]:
    with suppress(FileNotFoundError, msgspec.DecodeError, UnicodeError):
        return msgspec.json.decode((folder / CONFIG_FILE).read_bytes(), type=DeviceConfig).earlier
    return []


def _require_key_among(keys: list[VerifierKey], held: LogTrust, update: Update) -> None:
    """A key given to a device that already holds one must lead to that one."""
    with suppress(VerificationError):
        if follow_any([LogTrust(str(key)) for key in keys], update.news).key == held.key:
            return
    raise VerificationError(
        "this device follows another log key than the one given, or than any it handed over to; "
        "check the key, and if it is right, stop using this service"
    )


def _first_trust(keys: list[VerifierKey], pins: Pins, update: Update) -> LogTrust:
    trusts = [LogTrust(str(key), witnesses=pins.witnesses, quorum=pins.quorum) for key in keys]
    try:
        return follow_any(trusts, update.whole_news())
    except VerificationError as error:
        raise VerificationError(
            f"the service's checkpoint fails against the keys given: {error}"
        ) from None
