"""Devices' durable state: one device on its own disk, or a whole simulated fleet in one file."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ledger.errors import DamagedLedgerError, StoreError
from ledger.stores import Transaction, checksummed_rows, pool
from ledger.stores.schema import Schema, Table
from ledger.stores.sqlite import SqliteStore
from protocol.device.device import Device

DEVICES = Schema(
    name="device",
    application_id=int.from_bytes(b"bitD"),
    version=1,
    # Backups have no devices, and an old copy would set their meters back.
    remedy="move its folder away and enrol again, which `run` does by itself for a simulated fleet",
    tables={
        "devices": Table({"id": int, "name": bytes, "state": bytes}, ("id",), ("name",)),
        # A fleet shares a few policies, so a device's row holds only their digests.
        "policies": Table({"digest": bytes, "policy": bytes}, ("digest",), large_rows=True),
    },
)

_DEVICE = msgspec.msgpack.Decoder(Device)


class DeviceStore:
    """Keeps devices by name. It holds their keys, meters and sealed answers, but no value."""

    def __init__(self, path: Path, *, create: bool = False) -> None:
        self._store = SqliteStore(path, DEVICES, create=create)

    def close(self) -> None:
        """Release the file."""
        self._store.close()

    def load(self, names: Sequence[bytes]) -> dict[bytes, Device]:
        """Return those of the named devices that exist."""
        with self._guarded(), self._store.snapshot() as transaction:
            return _load(transaction, names)

    def save(self, devices: Mapping[bytes, Device]) -> None:
        """Store devices durably. The caller must be their only user."""
        with self._guarded(), self._store.transaction() as transaction:
            _save(transaction, devices)

    def delete(self, *names: bytes) -> None:
        """Wipe devices, down to the file's unused bytes, or raise `StoreError`."""
        with self._guarded(), self._store.transaction() as transaction:
            for name in names:
                transaction.query("DELETE FROM devices WHERE name = ?", (name,))
        self._store.scrub(["devices"], wait=pool.LOCK_SECONDS)

    @contextmanager
    def edit(self, name: bytes) -> Iterator[Device]:
        """Lend a device to one caller at a time. Its changes are durable once the block is left."""
        with self._guarded(), self._store.transaction() as transaction:
            devices = _load(transaction, [name])
            if not devices:
                raise StoreError(f"{self._store.path} holds no such device; enrol it first")
            yield devices[name]
            _save(transaction, devices)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except DamagedLedgerError:
            raise StoreError(
                f"{self._store.path} is damaged, so its devices answer nothing; restore it, or "
                "remove it and enrol again, which keeps the ledger's budgets"
            ) from None


def _load(transaction: Transaction, names: Sequence[bytes]) -> dict[bytes, Device]:
    policies = dict(transaction.query("SELECT digest, policy FROM policies"))
    if any(_digest(policy) != digest for digest, policy in policies.items()):
        raise checksummed_rows.damaged("a policy fails its digest")
    devices = {}
    for name, state in transaction.query_among("SELECT name, state FROM devices WHERE name", names):
        device = devices[name] = checksummed_rows.unpack(state, 0, _DEVICE)
        try:
            device.pinned_policy = policies[device.pinned_policy]
            device.owner_policy = device.owner_policy and policies[device.owner_policy]
        except KeyError:
            raise checksummed_rows.damaged("a policy is missing") from None
    return devices


def _save(transaction: Transaction, devices: Mapping[bytes, Device]) -> None:
    used = {p for d in devices.values() for p in (d.pinned_policy, d.owner_policy) if p}
    digests = {policy: _digest(policy) for policy in used}
    transaction.upsert("policies", ["digest"], "policy", [(d, p) for p, d in digests.items()])
    rows = []
    for name, device in devices.items():
        owner = device.owner_policy and digests[device.owner_policy]
        stored = replace(device, pinned_policy=digests[device.pinned_policy], owner_policy=owner)
        rows.append((name, checksummed_rows.pack(stored, 0)))
    transaction.upsert("devices", ["name"], "state", rows)


def _digest(policy: bytes) -> bytes:
    return hashlib.sha256(policy).digest()[:16]
