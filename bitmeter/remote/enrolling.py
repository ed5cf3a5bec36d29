"""Enrolling a device: its key, and what it pins. Each step may be repeated after a crash."""

from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from bitmeter.remote.connection import Authorise, Connection
from bitmeter.remote.credentials import client_of_token, sign_request
from bitmeter.remote.local_device import CONFIG_FILE, NAME, STORE_FILE, DeviceConfig, write_config
from ledger.errors import InputError, VerificationError
from ledger.formats import canonical, signing
from ledger.formats.entries import PolicyEntry, shard_of
from ledger.formats.note import COSIGNATURE, VerifierKey
from ledger.keys.files import read_verifier_keys
from ledger.util.clock import Clock
from ledger.util.files import locked, write_durably
from protocol.device.device import Device
from protocol.device.store import DeviceStore
from protocol.wire.messages import Enrolment, LogKeys, Update
from protocol.wire.ticket import Included, LogTrust, follow_log, proven_entry

Keys = str | Path | VerifierKey | Sequence[str | Path | VerifierKey]

_SEED_FILE = "enrolling.key"


def signer(secret: bytes, origin: str, client: str, clock: Clock) -> Authorise:
    """Return what signs a device's requests."""
    return lambda *request: sign_request(secret, origin, client, clock(), *request)


def proven_policy(item: Included, trust: LogTrust) -> bytes:
    """Return a policy in canonical form, if it is in the log that auditors see."""
    entry = proven_entry(item, trust)
    if not isinstance(entry, PolicyEntry):
        raise VerificationError("what the service offers as its policy is another kind of entry")
    return canonical.encode(entry.policy)


def read_keys(given: Keys) -> list[VerifierKey]:
    """Return public keys, given as such or as files of them."""
    keys: list[VerifierKey] = []
    for item in [given] if isinstance(given, str | Path | VerifierKey) else given:
        keys += [item] if isinstance(item, VerifierKey) else read_verifier_keys(item)
    return keys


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


def enrol(
    folder: Path,
    connection: Connection,
    token: str,
    pins: list[VerifierKey] | None,
    witnesses: tuple[tuple[str, ...], int],
    unsafe_http: bool,
    clock: Clock,
) -> None:
    """Make `folder` a device. With `pins` of None, the key that the service claims is pinned."""
    if (client := client_of_token(token := token.strip())) is None:
        raise InputError("that is not an enrolment token, which starts with bme1_; copy it again")
    claims = connection.call("GET", "/v1/log", None, LogKeys).keys
    claimed = VerifierKey.parse(claims[shard_of(client, len(claims))])
    keys = [claimed] if pins is None else [key for key in pins if key.name == claimed.name]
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
        secret = known.secret if known else signing.new_secret(_seed(folder))
        request = Enrolment(token, signing.public_key(secret), known.trust.size if known else 0)
        sign = signer(secret, claimed.name, client, clock)
        update = connection.call("POST", "/v1/device/enrol", request, Update, sign)
        if update.policy is None:
            raise VerificationError("the service enrolled this device without giving it a policy")
        if known:
            # It keeps its meter, its policy and what it has seen of the log.
            with store.edit(NAME) as device:
                if witnesses[0]:
                    device.trust = msgspec.structs.replace(
                        device.trust, witnesses=witnesses[0], quorum=witnesses[1]
                    )
                device.observe(update.news)
        else:
            trust = _first_trust(keys, witnesses, update)
            device = Device(secret, client, trust, proven_policy(update.policy, trust))
            store.save({NAME: device})
        config = DeviceConfig(connection.urls, unsafe_http, device.pinned_policy)
        with suppress(FileNotFoundError, msgspec.DecodeError, UnicodeError):
            config.earlier = msgspec.json.decode(
                (folder / CONFIG_FILE).read_bytes(), type=DeviceConfig
            ).earlier
        write_config(folder, config)
        (folder / _SEED_FILE).unlink(missing_ok=True)


def _seed(folder: Path) -> bytes:
    """Durable before the token is used, because a used token is good only with the same key."""
    path = folder / _SEED_FILE
    if not path.exists():
        write_durably(path, signing.new_secret()[:32], mode=0o600)
    return path.read_bytes()


def _first_trust(
    keys: list[VerifierKey], witnesses: tuple[tuple[str, ...], int], update: Update
) -> LogTrust:
    for key in keys:
        try:
            return follow_log(LogTrust(str(key), 0, 0, b"", *witnesses), update.news)
        except VerificationError as error:
            fault = error
    raise VerificationError(f"the service's checkpoint fails against the keys given: {fault}")
