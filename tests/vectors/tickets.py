"""Stories of a device and a log: updates, tickets and consent, with what it must make of each."""

import hashlib

import msgspec
from msgspec.structs import replace

from bitmeter.remote.local_device import DeviceConfig, _proposal
from ledger.budget.meter import Breach
from ledger.errors import VerificationError
from ledger.formats import canonical, signing
from ledger.formats.entries import Mechanism, report_header
from ledger.formats.policy import Budget, Policy, Tier
from ledger.formats.signing import format_base64 as b64
from ledger.formats.units import MILLION, MINUTE
from protocol.device.device import Device, proven_policy
from protocol.wire import sealing, shares
from protocol.wire.messages import Update
from protocol.wire.ticket import Included, LogTrust, Ticket, attach_key_proofs
from tests.vectors import logs
from tests.vectors.logs import AGE, CLIENT, HELPER, NEXT_KEY, NOW, POLICY, WHOLE_CELL, Log, edited

SEED = bytes([7] * 32)
ROOMY = replace(
    POLICY, metrics=(replace(AGE, per_value=(Budget(None, private_bits=9 * MILLION),)),)
)
HELPED = replace(POLICY, helper=str(HELPER.verifier), tally_epsilon=MILLION)
TIERED = replace(POLICY, tiers=(Tier("minors", max_epsilon=MILLION),))
SKIPPING = replace(POLICY, metrics=(replace(AGE, skip_missing=True),))
SPENT, IN_TIER = "metrics.age.per_value.lifetime.private_bits", "tiers.minors.max_epsilon"
STRANGER = "d2" * 12


def _one_ticket():
    """Each has a name, the outcome, what makes the ticket, and perhaps a policy."""

    def tampered(*path, to):
        return lambda log: edited(log.ticket(), *path, to=to)

    def logged(*question, **changes):
        return lambda log: log.ticket(*question, **changes)

    def offered(question=WHOLE_CELL, **changes):
        terms = {"tally_epsilon": MILLION} | changes
        return lambda log: log.ticket(question, offer=log.offer(**terms))

    def at(**step):
        return lambda log: log.ticket() | step

    yield "a grant at the end of its life", "answered", at(time=NOW + 10 * MINUTE)
    yield "an expired grant", "expired", at(time=NOW + 10 * MINUTE + 1)
    yield "a closed round", "expired", logged(deadline=NOW - 1)
    yield "a grant from a fast clock", "lie", at(time=NOW - 5 * MINUTE - 1)
    yield "an absent value, which is private", "answered", at(value=None)
    yield "an absent value, which is public", "no_value", at(value=None), SKIPPING
    yield (
        "a forged grant",
        "lie",
        tampered("grant", "entry", to=lambda e: e.replace(b"600", b"601")),
    )
    yield (
        "a forged size",
        "lie",
        tampered("news", "checkpoint", to=lambda n: n.replace(b"\n4", b"\n5")),
    )
    yield (
        "a swapped question",
        "lie",
        tampered("opening", "question", to=lambda q: q.replace(b"4", b"5")),
    )
    yield "another client's grant", "lie", logged(grant={"client": STRANGER})
    yield "another round's grant", "lie", logged(grant={"round": 1})
    yield "a question about another metric", "lie", logged(about=replace(AGE, name="pay"))
    yield "a question for another range", "other_range", logged(about=replace(AGE, max="255"))
    yield "an entry in a second spelling", "lie", logged(respell=(b'"bits":1', b'"bits":1.0'))
    yield "an entry with an unknown field", "lie", logged(respell=(b'{"bits"', b'{"a":0,"bits"'))
    yield "a round without a key", "lie", logged(key=None)
    yield "a sealing key of small order", "lie", logged(key=bytes(32))
    yield "an understated epsilon", "lie", logged(keep=500_000, epsilon=1_098_612)
    yield "a round under a hidden policy", "unseen_policy", logged(policy=bytes(32))
    yield "a declared mechanism", "declared_mechanism", logged(mechanism=Mechanism("laplace", 3))
    yield "whole cells without an offer", "lie", logged(WHOLE_CELL)
    yield "an offer to a device with no helper", "other_helper", offered()
    yield "an honest offer", "answered", offered(), HELPED
    yield "a fall-back to one server", "other_helper", logged(), HELPED
    yield "another helper's offer", "other_helper", offered(signer=NEXT_KEY), HELPED
    yield "another round's offer", "lie", offered(round=STRANGER), HELPED
    yield "an offer of smaller cells", "low_minimums", offered(min_reports_per_cell=1), HELPED
    yield "an offer without noise", "low_minimums", offered(tally_epsilon=None), HELPED
    yield "a question for one client under an offer", "lie", offered(logs.ABOVE_34), HELPED


def _spending_twice(log):
    yield (first := log.ticket()), "answered"
    yield first | {"value": 0}, "repeated"
    yield log.ticket(), SPENT
    yield log.ticket(id=f"{2:024x}"), "lie"


def _forks(log):
    log.entries[1:] = [b"another", b"history"]
    yield log.update(), "lie"
    del log.entries[1:]
    yield log.update(), "lie"


def _consent(log):
    yield log.ticket(), "answered"
    log.apply(ROOMY)
    yield log.update(log.policy_index), "taken"
    yield log.ticket(), SPENT
    yield log.update(1), "lie"
    yield {"consent": True}, "taken"
    yield log.ticket(), "answered"


def _tiers(log):
    joined = log.tier("join")
    yield log.update(tiers=[joined]), "taken"
    yield log.update(tiers=[log.tier("leave")]), "taken"
    yield log.ticket(), IN_TIER
    yield log.update(tiers=[joined]), "lie"
    yield {"consent": True}, "taken"
    yield log.ticket(), "answered"
    yield log.update(tiers=[log.tier("join", STRANGER)]), "lie"


def _a_tier_in_an_unfollowed_policy(log):
    log.apply(replace(ROOMY, tiers=TIERED.tiers))
    yield log.update(log.policy_index, [log.tier("join")]), "taken"
    log.apply(POLICY)
    yield log.update(log.policy_index), "taken"
    yield log.ticket(), IN_TIER


def _rotation(log):
    log.rotate()
    honest = log.update()
    yield {"update": {"news": honest["update"]["news"]}}, "lie"
    yield honest, "taken"
    log.signers[0] = logs.LOG_KEY
    yield log.update(), "lie"
    log.signers = [NEXT_KEY]
    yield log.update(), "lie"


def _stolen_rotation(log):
    log.rotate(signer=NEXT_KEY)
    yield log.update(), "lie"


def _story(name, log, tell):
    steps, outcomes = zip((log.start(), "taken"), *tell(log), strict=True)
    device = {"seed": b64(SEED), "client": CLIENT, **log.device}
    case = msgspec.json.decode(msgspec.json.encode({"name": name, **device, "steps": steps}))
    assert tuple(each["outcome"] for each in run_story(case)) == outcomes, name
    return case


def stories(_rng, _scale):
    for name, outcome, make, *policy in _one_ticket():
        yield _story(
            name, Log(*policy), lambda log, step=(make, outcome): [(step[0](log), step[1])]
        )
    yield _story("a replay, a spent budget and a second grant", Log(), _spending_twice)
    yield _story("a fork and a cut", Log(), _forks)
    yield _story("a looser policy, an earlier one, and consent", Log(), _consent)
    yield _story("joining and leaving a tier", Log(TIERED), _tiers)
    yield _story("a tier that is taken back", Log(), _a_tier_in_an_unfollowed_policy)
    yield _story("a change of key, with a witness", Log(witnessed=True), _rotation)
    yield _story("a change of key that the old key did not sign", Log(), _stolen_rotation)


def run_story(case):
    witnesses = tuple(case.get("witnesses", ()))
    trust = LogTrust(case["key"], witnesses=witnesses, quorum=len(witnesses))
    policy = canonical.encode(msgspec.convert(case["policy"], Policy))
    stored = msgspec.msgpack.encode(Device(signing.new_secret(SEED), case["client"], trust, policy))
    outcomes = []
    for step in case["steps"]:
        device = msgspec.msgpack.decode(stored, type=Device)
        try:
            outcomes.append(_answer(device, step) if "ticket" in step else _take(device, step))
        except VerificationError:
            outcomes.append({"outcome": "lie"})
        else:
            stored = msgspec.msgpack.encode(device)
    return outcomes


def _take(device, step):
    if "consent" in step:
        device.follow_policy(device.unfollowed_policy or device.pinned_policy, owner_consents=True)
        device.consent_to_leaving()
    else:
        update = msgspec.convert(step["update"], Update)
        device.observe(update.whole_news())
        device.see_tiers(update.tiers, device.trust)
        if update.policy:
            device.see_policy(proven_policy(update.policy, device.trust), update.policy.index)
    proposal = _proposal(device, DeviceConfig((), False, b""))
    return {"outcome": "taken", "tiers": device.tiers, "proposal": proposal and proposal.code}


def _answer(device, step):
    parts = dict(step["ticket"])
    proofs = msgspec.convert(parts.pop("key_proofs", ()), tuple[Included, ...])
    ticket, earlier = msgspec.convert(parts, Ticket), [each.report for each in device.answers]
    ticket = replace(ticket, news=attach_key_proofs(ticket.news, proofs))
    report = device.answer(ticket, lambda _: step["value"], step["time"])
    if isinstance(report, Breach):
        return {"outcome": report.rule}
    if report in earlier:
        return {"outcome": "repeated"}
    header = report_header(logs.ORIGIN, report.round, report.client)
    signed = header + hashlib.sha256(report.sealed).digest()
    signing.verify(signing.public_key(device.secret), signed, report.signature)
    if len(report.sealed) == shares.sealed_bytes(1):
        return {"outcome": "answered", "bytes": len(report.sealed)}
    [(answer, _)] = sealing.open_all(logs.LEADER_SECRET, [(header, report.sealed)])
    return {"outcome": "answered", "bytes": len(report.sealed), "answer": answer}
