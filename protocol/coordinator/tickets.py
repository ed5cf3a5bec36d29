"""Turning grants into tickets: each with its proofs under one checkpoint."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ledger.errors import InputError
from ledger.formats.entries import GrantEntry, KeyEntry, format_entry, parse_entry
from ledger.shard.accounts import ClientRow
from ledger.shard.sealed_rounds import Granted
from ledger.shard.shard import Shard
from ledger.stores.checksummed_rows import damaged
from ledger.witnesses.cosigning import cosign
from ledger.witnesses.roster import Roster
from protocol.wire.ticket import (
    GrantList,
    Included,
    ListedGrant,
    LogNews,
    LogTrust,
    Opening,
    Ticket,
    attach_key_proofs,
    detach_key_proofs,
)


def require_witnesses(shards: Sequence[Shard]) -> Roster:
    """Raise `WitnessError` unless a quorum answers now. Call it before charging any device."""
    for shard in shards:
        witnessed = cosign(shard, afresh=True)
        witnessed.require_quorum()
    return witnessed.roster


def pin_witnesses(trust: LogTrust, roster: Roster) -> LogTrust:
    """Return a device's trust, made to want the quorum that the ledger is set up for."""
    if not roster.witnesses and not trust.witnesses:
        return trust
    return replace(trust, witnesses=roster.keys, quorum=roster.quorum)


class Issuer:
    """Speaks for one shard as of its latest checkpoint, cosigned if the ledger has witnesses.

    Making one may wait for a witness, so never make one inside a commit.
    """

    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.view = cosign(shard).view
        self._key_entries = {
            index: format_entry(entry)
            for index, entry in shard.governance()
            if isinstance(entry, KeyEntry) and entry.role == "log" and index < self.view.size
        }
        self._news: dict[int, LogNews] = {}

    def news(self, known_size: int) -> LogNews:
        """Return the checkpoint, for a device that last saw the log at `known_size`."""
        if known_size not in self._news:
            proof = tuple(self.view.prove_consistency(known_size))
            news = LogNews(self.view.note, proof, tuple(self._key_entries.values()))
            key_proofs = tuple(
                self._included(index, entry)
                for index, entry in self._key_entries.items()
                if index >= known_size
            )
            self._news[known_size] = attach_key_proofs(news, key_proofs)
        return self._news[known_size]

    def tickets(
        self,
        grants: Mapping[str, Granted],
        openings: Mapping[str, Opening],
        known_sizes: Mapping[str, int],
    ) -> dict[str, Ticket]:
        """Return a ticket for each grant, all of one round."""
        if not grants:
            return {}
        index = next(iter(grants.values())).entry.round
        round_ = self.included(index)
        return {
            client: Ticket(
                self.news(known_sizes[client]),
                round_,
                self._included(grant.index, format_entry(grant.entry)),
                openings[client],
            )
            for client, grant in grants.items()
        }

    def included(self, index: int) -> Included:
        """Return any entry with its proof."""
        return self._included(index, self.view.raw_entries(index, index + 1)[0])

    def tier_entries(self, pseudonym: str) -> list[Included]:
        """Return all of a client's joins and leaves that are under the checkpoint."""
        with self.shard.snapshot() as now:
            entries = now.accounts.by_pseudonym([pseudonym])[pseudonym].state.tier_entries
        return [self.included(index) for _, index in entries if index < self.view.size]

    def latest_tier_entries(self, client: ClientRow) -> tuple[Included, ...]:
        """Return each tier's last join or leave, for a row that is no newer than the checkpoint."""
        return tuple(map(self.included, sorted(dict(client.state.tier_entries).values())))

    def _included(self, index: int, entry: bytes) -> Included:
        return Included(index, entry, tuple(self.view.prove_inclusion(index)))


def list_grants_by(issuer: Issuer, pseudonym: str, known_size: int = 0) -> GrantList:
    """List a pseudonym's grants as of an issuer's checkpoint."""
    size = issuer.view.size
    with issuer.shard.snapshot() as now:
        client = now.accounts.by_pseudonym([pseudonym]).get(pseudonym)
        if client is None or client.enrolled_at >= size:
            raise InputError("this ledger has no client with that pseudonym")
        indexes = [spend.index for spend in now.accounts.history(client) if spend.index < size]
    grants = []
    for index in reversed(indexes):
        grant = issuer.included(index)
        entry = parse_entry(grant.entry)
        if not isinstance(entry, GrantEntry) or entry.client != pseudonym:
            raise damaged(f"a spend points to entry {index}, which is not that client's grant")
        grants.append(ListedGrant(grant, issuer.included(entry.round)))
    enrolment = issuer.included(client.enrolled_at)
    news, _ = detach_key_proofs(issuer.news(known_size))  # A list has no field for them.
    return GrantList(pseudonym, news, enrolment, tuple(grants))
