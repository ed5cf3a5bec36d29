"""Finding the clients behind outside ids, across a ledger's shards.

A new link is always made under an id's plain spelling, so processes that meet a new id together
meet in one shard's transaction. 0.1.0 linked each spelling as it came, in the shard that it hashed
to. Those links never move and no more are made, so they can be looked for outside any lock.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ledger.folder import Folder
from ledger.outside_ids import ESCAPED_RETURN, OutsideId, given_and_plain, other_spellings
from ledger.shard import links
from ledger.shard.accounts import ClientRow
from ledger.shard.commit import Commit
from ledger.shard.duplicates import OtherClients
from ledger.shard.shard import Shard

_IDS_A_SEARCH = 4096
_MOST_SEARCHES_KEPT = 1 << 18


@dataclass(slots=True)
class Located:
    """The tag under which each id is linked, or would be.

    `duplicates` has, by that tag, the further links of a person of whom 0.1.0 made several clients.
    """

    tags: list[bytes]
    duplicates: dict[bytes, list[bytes]] = field(default_factory=dict)


class Directory:
    """The links of all a ledger's shards."""

    def __init__(self, folder: Folder, shards: Sequence[Shard]) -> None:
        self._folder = folder
        self._shards = shards
        self._id_kind: bytes | None = None
        self._all_plain: bool | None = None
        self._searched: set[bytes] = set()  # Tags of ids with no link under another spelling.
        self._links_counted: set[int] = set()

    @property
    def is_known_plain(self) -> bool:
        """Whether every link is known to be under a plain spelling. This reads no store."""
        return self._all_plain is True

    def check_id_kind(self, kind: bytes, *, claim: bool = False) -> None:
        """Raise unless the clients are, or may be, known by this kind of id."""
        if self._id_kind != kind:
            store = self._shards[0].store
            with store.transaction() if claim else store.snapshot() as transaction:
                links.check_id_kind(transaction, kind, claim=claim)
                all_plain = links.are_all_plain(transaction)
            if claim:
                self._id_kind, self._all_plain = kind, all_plain

    def tags_of(self, spellings: Iterable[str]) -> list[bytes]:
        """Hash ids exactly as they are spelt."""
        return links.hash_spellings(spellings, self._folder.link_key)

    def locate(self, ids: Iterable[OutsideId]) -> Located:
        """Find where each id is linked, whatever its spelling now and when it was linked."""
        texts, plain = given_and_plain(ids)
        located = Located(self.tags_of(plain))
        if texts and self._may_have_other_spellings(located.tags[0]):
            for start in range(0, len(texts), _IDS_A_SEARCH):
                places = range(start, min(start + _IDS_A_SEARCH, len(texts)))
                self._search(located, {place: (plain[place], texts[place]) for place in places})
        return located

    def all_tags(self, id_: OutsideId) -> list[bytes]:
        """Return the tag of every link that an id has, or else the one that it would get."""
        located = self.locate([id_])
        [tag] = located.tags
        return [tag, *located.duplicates.get(tag, ())]

    def number_of(self, tag: bytes) -> int:
        """Return the number of a tag's shard."""
        return links.shard_of_tag(tag, len(self._shards))

    def by_shard(
        self, tags: Sequence[bytes], order: Sequence[int] | None = None
    ) -> Iterator[tuple[int, Sequence[int]]]:
        """Yield each shard's number with the places of its tags, which keep to `order`."""
        order = range(len(tags)) if order is None else order
        count = len(self._shards)
        if count == 1 and tags:
            yield 0, order
            return
        places: dict[int, list[int]] = {}
        for place in order:
            places.setdefault(links.shard_of_tag(tags[place], count), []).append(place)
        yield from sorted(places.items())

    def clients(self, tags: Sequence[bytes]) -> dict[bytes, ClientRow | None]:
        """Return the client behind each tag that is linked, or None for a forgotten one."""
        found: dict[bytes, ClientRow | None] = {}
        for number, places in self.by_shard(tags):
            with self._shards[number].store.snapshot() as transaction:
                found |= links.resolve(transaction, [tags[place] for place in places])
        return found

    def linked(self, tags: Sequence[bytes]) -> set[bytes]:
        """Return the tags that have a link or a tombstone."""
        found: set[bytes] = set()
        for number, places in self.by_shard(tags):
            with self._shards[number].store.snapshot() as transaction:
                found |= links.linked(transaction, [tags[place] for place in places])
        return found

    def is_empty(self) -> bool:
        """Say whether no id has ever been linked."""
        for shard in self._shards:
            with shard.store.snapshot() as transaction:
                if links.has_any(transaction):
                    return False
        return True

    def other_clients(self, located: Located) -> dict[bytes, OtherClients]:
        """Return, by tag, the spends and tiers that the same person has as other clients."""
        found = {tag: OtherClients() for tag in located.duplicates}
        pairs = [(tag, other) for tag, others in located.duplicates.items() for other in others]
        for number, places in self.by_shard([other for _, other in pairs]):
            own = [pairs[place] for place in places]
            with self._shards[number].snapshot() as now:
                clients = links.resolve(now.transaction, [other for _, other in own])
                for tag, other in own:
                    if client := clients[other]:
                        found[tag].spends += now.accounts.history(client)
                        found[tag].tiers.update(client.state.tiers)
        return found

    def find_or_enrol(
        self, commit: Commit, number: int, keys: dict[bytes, bytes | None]
    ) -> dict[bytes, ClientRow | None]:
        """Return each tag's client, enrolling new ones in the order of `keys`."""
        clients = links.resolve(commit.transaction, list(keys))
        if len(clients) < len(keys):
            if number not in self._links_counted:
                links.require_links_whole(commit.transaction)
                if number and self.is_known_plain:  # For readers, should shard 0 be down.
                    links.note_all_plain(commit.transaction)
                self._links_counted.add(number)
            new = {tag: key for tag, key in keys.items() if tag not in clients}
            clients |= links.enrol_new(commit, new, number, len(self._shards))
        return clients

    def _may_have_other_spellings(self, tag: bytes) -> bool:
        if self._all_plain is None:
            for number in dict.fromkeys([self.number_of(tag), 0]):
                with self._shards[number].store.snapshot() as transaction:
                    all_plain = links.are_all_plain(transaction)
                if all_plain is not None:
                    self._all_plain = all_plain
                    break
        return self._all_plain is False

    @cached_property
    def _has_read_tables(self) -> bool:
        with self._shards[0].records.read(links.ID_COLUMNS) as columns:
            return bool(columns.all())

    def _search(self, located: Located, ids: dict[int, tuple[str, str]]) -> None:
        """Correct `located` at these places, given each one's plain and given spelling."""
        places, spellings = [], []
        for place, (plain, given) in ids.items():
            if given == plain and located.tags[place] in self._searched:
                continue
            others = other_spellings(plain)
            if self._has_read_tables:  # 0.1.0 left this undecoded in xlsx cells.
                others += [text + ESCAPED_RETURN for text in dict.fromkeys([plain, given])]
            if given != plain and given not in others:
                others.append(given)
            spellings += others
            places += [place] * len(others)
        tags = self.tags_of(spellings)
        clients = self.clients(tags)
        found: dict[int, list[bytes]] = {}
        for place, tag in zip(places, tags, strict=True):
            if tag in clients:
                found.setdefault(place, [located.tags[place]]).append(tag)
        if len(self._searched) > _MOST_SEARCHES_KEPT:
            self._searched.clear()
        self._searched.update(located.tags[place] for place in set(places) - found.keys())
        clients |= self.clients([located.tags[place] for place in found])
        for place, candidates in found.items():
            linked = [tag for tag in candidates if tag in clients]
            linked.sort(key=lambda tag: _standing(clients[tag]))
            located.tags[place], *duplicates = linked
            if len(duplicates) > len(located.duplicates.get(linked[0], ())):
                located.duplicates[linked[0]] = duplicates


def _standing(client: ClientRow | None) -> int:
    """Rank a person's clients, so that one who was forgotten or revoked stands for them all."""
    if client is None:
        return 0
    return 1 if client.state.revoked else 2
