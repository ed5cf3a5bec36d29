"""Making a ledger. It exists once `ledger.json` does; a killed attempt can simply be repeated."""

import os
import re
from collections.abc import Sequence

from ledger.errors import InputError
from ledger.folder import FOLDER_FORMAT, Folder, FolderSettings, link_check, link_key_of
from ledger.formats.entries import FORMAT_VERSION, GenesisEntry, PolicyEntry
from ledger.formats.note import SignerKey
from ledger.formats.policy import Policy
from ledger.keys.files import write_secret, write_signer_keys, write_verifier_keys
from ledger.lifecycle.provision import provision, store_locations
from ledger.shard.policy_updates import require_loggable, sign_policy
from ledger.shard.shard import Shard
from ledger.util.clock import Clock

_ORIGIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:/~-]{0,149}")


def create(
    folder: Folder,
    policy: Policy,
    stores: Sequence[str],
    origin: str | None,
    clock: Clock,
    encrypt_keys: bool = False,
) -> None:
    """Make the keys, and a log in each store that starts with its genesis and `policy`."""
    require_loggable(policy)
    origin = f"bitmeter.invalid/{os.urandom(8).hex()}" if origin is None else origin
    if not _ORIGIN.fullmatch(origin):
        raise InputError(
            "an origin is a URL without its scheme, such as example.org/ledger, "
            "of at most 150 letters, digits and ._:/~-"
        )
    locations = store_locations(folder, stores)
    origins = [f"{origin}/shard-{n}" for n in range(len(locations))] if stores[1:] else [origin]
    passphrase = folder.passphrase.choose(str(folder.keys)) if encrypt_keys else None
    link_text = os.urandom(32).hex() + "\n"
    settings = FolderSettings(FOLDER_FORMAT, origins, locations, link_check(link_key_of(link_text)))
    with provision(folder, settings) as fill:
        log_keys = [SignerKey.generate(name) for name in origins]
        policy_key = SignerKey.generate(f"{origins[0]}/policy")
        folder.keys.mkdir(mode=0o700, exist_ok=True)
        write_signer_keys(folder.log_key_file, log_keys, passphrase)
        write_signer_keys(folder.policy_key_file, [policy_key], passphrase)
        write_secret(folder.link_key_file, link_text, passphrase)
        write_verifier_keys(folder.public_key_file, [key.verifier for key in log_keys])
        time = clock()
        first = PolicyEntry(time, 1, policy, sign_policy(origins[0], 1, policy, [policy_key]))
        for number, key in enumerate(log_keys):
            genesis = GenesisEntry(
                time=time,
                format=FORMAT_VERSION,
                origins=tuple(origins),
                shard=number,
                log_key=str(key.verifier),
                policy_keys=(str(policy_key.verifier),),
                policy_threshold=1,
            )
            with fill(number) as (store, transaction):
                shard = Shard(origins[number], store, folder.signer, clock)
                shard.begin(transaction, genesis, first)
