"""A log in memory, whose keeper holds every key and will sign anything."""

from base64 import b64decode

import msgspec

from ledger.formats import canonical, entries, merkle, signing
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.helper import HelperOffer, OfferTerms
from ledger.formats.note import COSIGNATURE, ED25519, SignerKey, VerifierKey, sign_note
from ledger.formats.policy import Budget, Metric, Policy
from ledger.formats.signing import format_base64 as b64
from ledger.formats.units import HOUR, MILLION
from protocol.wire import sealing
from protocol.wire.ticket import Opening, shapes_digest

ORIGIN, NOW, CLIENT = "example.org/log", 1_767_225_600_000, "c1" * 12
AGE = Metric("age", (Budget(None, private_bits=MILLION),), "0", "127")
POLICY = Policy(2, "p", 10, 2, (AGE,))
ABOVE_34 = b'["q1",[["above",["value",0,0],34]],[],0]'
WHOLE_CELL = b'["q2",[["AAAAAAAAAAAAAAAAAAAAAA==",["above",["value",0,0],32],4,0]],[],0]'
LEADER_SECRET, HELPER_SECRET = bytes([1] * 32), bytes([2] * 32)


def key(number, name=ORIGIN, algorithm=ED25519):
    secret = signing.new_secret(bytes([number] * 32))
    return SignerKey(VerifierKey(name, signing.public_key(secret), algorithm), secret)


LOG_KEY, NEXT_KEY, HELPER = key(3), key(4), key(5, "helper")
WITNESS = key(6, "witness", COSIGNATURE)


class Log:
    """It starts with a stand-in for the genesis, and a policy. Its methods return a story's steps."""

    def __init__(self, policy=POLICY, *, witnessed=False):
        self.entries, self.signers = [b"genesis"], [LOG_KEY, *[WITNESS] * witnessed]
        self.key_changes, self.told, self.serial = [], 0, 0
        self.device = {"key": str(LOG_KEY.verifier), "policy": msgspec.to_builtins(policy)}
        if witnessed:
            self.device["witnesses"] = [str(WITNESS.verifier)]
        self.apply(policy)

    def add(self, entry):
        self.entries.append(entry if isinstance(entry, bytes) else entries.format_entry(entry))
        return len(self.entries) - 1

    def apply(self, policy):
        self.serial, self.policy = self.serial + 1, policy
        self.policy_index = self.add(entries.PolicyEntry(NOW, self.serial, policy, ()))

    def tier(self, action, client=CLIENT):
        return self.add(entries.TierEntry(NOW, client, "minors", action))

    def rotate(self, signer=LOG_KEY, new=NEXT_KEY):
        keys = (str(new.verifier),)
        sig = signing.sign(signer.secret, entries.key_message(ORIGIN, "log", 1, keys, 1))
        signatures = (entries.Signature(LOG_KEY.verifier.public, sig),)
        self.key_changes.append(self.add(entries.KeyEntry(NOW, "log", 1, keys, 1, signatures)))
        self.signers[0] = new

    def _node(self, height, index):
        leaves = self.entries[index << height : (index + 1) << height]
        return merkle.root_of(list(map(merkle.leaf_hash, leaves)))

    def included(self, index):
        proof = merkle.prove_inclusion(index, len(self.entries), self._node)
        return {"index": index, "entry": b64(self.entries[index]), "proof": list(map(b64, proof))}

    def _news(self):
        size = len(self.entries)
        text = Checkpoint(ORIGIN, size, merkle.range_root(0, size, self._node)).text()
        news = {"checkpoint": b64(sign_note(text, self.signers))}
        if 0 < self.told < size:
            news["consistency"] = [*map(b64, merkle.prove_consistency(self.told, size, self._node))]
        self.told = size
        if not self.key_changes:
            return {"news": news}
        news["key_entries"] = [b64(self.entries[index]) for index in self.key_changes]
        return {"news": news, "key_proofs": list(map(self.included, self.key_changes))}

    def update(self, policy=None, tiers=()):
        parts = {"policy": policy and self.included(policy), "tiers": [*map(self.included, tiers)]}
        return {"update": self._news() | {name: part for name, part in parts.items() if part}}

    def start(self):
        return self.update(self.policy_index)

    def offer(self, signer=HELPER, **changes):
        """The helper's offer for the next round."""
        helper_key = sealing.public_round_key(HELPER_SECRET)
        terms = ORIGIN, self._next_id(), self.policy.digest(), 1, helper_key, bytes(32), 10, 2, NOW
        terms = msgspec.structs.replace(OfferTerms(*terms), **changes)
        return HelperOffer(terms, signing.sign(signer.secret, terms.message()))

    def _next_id(self):
        return f"{len(self.entries):024x}"

    def ticket(self, question=ABOVE_34, *, grant=(), about=AGE, respell=None, **changes):
        """Log a round, with any `changes`, and a grant of it."""
        fields = {
            "time": NOW,
            "id": self._next_id(),
            "query": None,
            "policy": self.policy.digest(),
            "metrics": ("age",),
            "purpose": None,
            "bits": 1,
            "keep": MILLION,
            "epsilon": None,
            "public_bits": 0,
            "key": sealing.public_round_key(LEADER_SECRET),
            "deadline": NOW + HOUR,
        }
        data = entries.format_entry(entries.RoundEntry(**fields | changes))
        index = self.add(data.replace(*respell) if respell else data)
        opening = Opening(bytes(16), (about.name,), shapes_digest([about]), question)
        fields = {"time": NOW, "client": CLIENT, "round": index, "commit": opening.commitment()}
        self.add(entries.GrantEntry(**fields | dict(grant)))
        proofs = {"round": self.included(index), "grant": self.included(index + 1)}
        opened = msgspec.json.decode(canonical.encode(opening))
        return {"ticket": self._news() | proofs | {"opening": opened}, "time": NOW, "value": 40}


def edited(step, *path, to):
    """Change the bytes at a place in a step."""
    *parents, last = path
    holder = next(iter(step.values()))
    for name in parents:
        holder = holder[name]
    holder[last] = b64(to(b64decode(holder[last])))
    return step
