"""Making a ledger. It exists once `ledger.json` does; a killed attempt can simply be repeated."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

import msgspec

from ledger.errors import InputError, StoreError
from ledger.files import locked, sync_folder, write_durably
from ledger.folder import FOLDER_FORMAT, Folder, Settings, link_check, link_key_of, read_settings
from ledger.formats.entries import FORMAT_VERSION, MAX_SHARDS, GenesisEntry, PolicyEntry
from ledger.formats.note import SignerKey
from ledger.formats.policy import Policy
from ledger.governance import require_loggable, sign_policy
from ledger.keyfiles import write_signer_keys, write_verifier_keys
from ledger.shard import Clock, Shard
from ledger.stores import Transaction, normalise_location, open_store
from ledger.stores.schema import LEDGER
from ledger.view import read_entry

_ORIGIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:/~-]{0,149}")


def create(
    folder: Folder, policy: Policy, stores: Sequence[str], origin: str | None, clock: Clock
) -> None:
    """Make the keys, and a log in each store that starts with its genesis and `policy`."""
    require_loggable(policy)
    origin = f"bitmeter.invalid/{os.urandom(8).hex()}" if origin is None else origin
    if not _ORIGIN.fullmatch(origin):
        raise InputError(
            "an origin is a URL without its scheme, such as example.org/ledger, "
            "of at most 150 letters, digits and ._:/~-"
        )
    locations = [normalise_location(store, folder.path) for store in stores] or ["ledger.db"]
    if len(set(locations)) != len(locations) or len(locations) > MAX_SHARDS:
        raise InputError(f"give each shard a store of its own, and at most {MAX_SHARDS} of them")
    origins = [f"{origin}/shard-{n}" for n in range(len(locations))] if stores[1:] else [origin]
    folder.path.mkdir(parents=True, exist_ok=True)
    with locked(folder.path):
        _create(folder, policy, locations, origins, clock)


def _create(
    folder: Folder, policy: Policy, locations: list[str], origins: list[str], clock: Clock
) -> None:
    draft = folder.path / "ledger.json.draft"
    remains = [folder.keys, folder.public_key_file, folder.path / "ledger.db"]
    if folder.settings_file.exists() or (not draft.exists() and any(p.exists() for p in remains)):
        raise InputError(
            f"{folder.path} already holds a ledger or part of one, and starting afresh would "
            "reset every budget; name a new folder, or change the policy with `bitmeter policy apply`"
        )
    link_text = os.urandom(32).hex() + "\n"
    settings = Settings(FOLDER_FORMAT, origins, locations, link_check(link_key_of(link_text)))
    if draft.exists():
        _clear_unfinished(folder, read_settings(draft))
    # The settings may hold a database's password.
    write_durably(draft, msgspec.json.format(msgspec.json.encode(settings)) + b"\n", mode=0o600)
    with ExitStack() as stack:
        stores = [
            stack.enter_context(closing(open_store(location, folder.path, create=True)))
            for location in locations
        ]
        log_keys = [SignerKey.generate(name) for name in origins]
        policy_key = SignerKey.generate(f"{origins[0]}/policy")
        folder.keys.mkdir(mode=0o700, exist_ok=True)
        write_signer_keys(folder.log_key_file, log_keys)
        write_signer_keys(folder.policy_key_file, [policy_key])
        write_durably(folder.link_key_file, link_text.encode(), mode=0o600)
        write_verifier_keys(folder.public_key_file, [key.verifier for key in log_keys])
        time = clock()
        first = PolicyEntry(time, 1, policy, sign_policy(origins[0], 1, policy, [policy_key]))
        for number, (store, key) in enumerate(zip(stores, log_keys, strict=True)):
            genesis = GenesisEntry(
                time=time,
                format=FORMAT_VERSION,
                origins=tuple(origins),
                shard=number,
                log_key=str(key.verifier),
                policy_keys=(str(policy_key.verifier),),
                policy_threshold=1,
            )
            with store.transaction() as transaction:
                if _has_log(transaction):
                    raise InputError(f"store {number + 1} already holds a log; name an empty one")
                Shard(origins[number], store, folder.signer, clock).begin(
                    transaction, genesis, first
                )
    draft.replace(folder.settings_file)
    sync_folder(folder.path)


def _has_log(transaction: Transaction) -> bool:
    return bool(transaction.query("SELECT idx FROM entries LIMIT 1"))


def _clear_unfinished(folder: Folder, draft: Settings) -> None:
    """Empty the stores that an unfinished attempt wrote to. It never opened, so nothing is lost."""
    if not folder.public_key_file.exists():
        return
    own_keys = folder.public_key_file.read_text().split()
    for location in draft.stores:
        with (
            suppress(StoreError),
            closing(open_store(location, folder.path)) as store,
            store.transaction() as transaction,
        ):
            genesis = read_entry(transaction, 0)
            ours = isinstance(genesis, GenesisEntry) and genesis.log_key in own_keys
            if ours and not transaction.query("SELECT idx FROM entries WHERE idx > 1 LIMIT 1"):
                for table in LEDGER.tables:
                    transaction.query(f"DELETE FROM {table}")
