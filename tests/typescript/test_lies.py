"""The Python device's tests of a lying service, with every device a TypeScript one.

A lie that is added there is told here too, unless it uses the command line or is listed in
`PYTHON_ONLY`. Those have twins below.
"""

import time
from inspect import signature

import msgspec
import pytest
from msgspec.structs import replace

from bitmeter.remote import ServiceError
from ledger.errors import InputError, VerificationError
from ledger.formats.note import SignerKey
from protocol.coordinator.tickets import Issuer
from tests.service import test_device_tiers as tier_lies
from tests.service import test_lying_server as lies
from tests.service.test_device_tiers import NOT_HEIGHT, small, world  # noqa: F401
from tests.service.test_lying_server import AGE, ME, contact, granted, victim  # noqa: F401
from tests.support import service as support
from tests.support.ledgers import policy
from tests.support.service import Middleman, drive, small_policy, until
from tests.support.tiers import PLENTY, WEEKLY

# These reach into the Python device. The first has no twin: only 0.1.0 stored such a device.
PYTHON_ONLY = {
    "test_a_device_stored_without_a_proved_policy_accepts_nothing_until_it_has_one",
    "test_policy_changes_around_an_open_round_waste_no_grant",
    "test_a_token_never_follows_a_redirect",
    "test_a_reply_is_bounded_and_stays_text",
    "test_trouble_is_retried_with_growing_pauses_and_other_urls",
    "test_an_unsafe_or_malformed_url_is_refused_before_connecting",
    "test_a_device_counts_its_earlier_answers_and_refuses_a_real_grant_past_its_tier",
}
globals().update(
    (name, test)
    for name, test in (vars(lies) | vars(tier_lies)).items()
    if name.startswith("test_")
    and name not in PYTHON_ONLY
    and "cli" not in signature(test).parameters
)


@pytest.fixture(scope="module", autouse=True)
def every_device_is_typescript(in_node):
    with pytest.MonkeyPatch.context() as patch:
        for module in (support, lies, tier_lies):
            patch.setattr(module, "RemoteDevice", in_node)
        yield


def test_the_devices_here_are_not_pythons(shared_service):
    assert shared_service.device("which").stored()["answers"] == []


def test_a_policy_pinned_from_outside_is_not_loosened_by_the_service(serve):
    service = serve()
    device = service.device("phone", policy=policy())  # Its minimums are higher.
    device.poll(ME)
    assert (device.policy, bool(device.status().proposal)) == (policy(), True)
    with pytest.raises(InputError, match="looser than the one"):
        service.device("phone", policy=small_policy())
    roomier = small_policy("{window: lifetime, private_bits: 9}")
    assert service.device("other", policy=roomier).policy == service.ledger.policy


def test_policy_changes_around_an_open_round_waste_no_grant(contact, serve):  # noqa: F811
    service = serve()
    ledger, devices, analyst = service.ledger, service.devices(6), service.client()
    first, unaware = ledger.policy, devices[5]
    [path] = unaware.folder.iterdir()
    before = path.read_bytes()
    ledger.apply_policy(replace(first, name="second"))
    query_id = lies.open_round(service, devices, analyst)
    ledger.apply_policy(first)
    # As if it had been shown neither change: the digest that it last saw is in force again.
    [path] = unaware.folder.iterdir()
    path.write_bytes(before)
    until(lambda: contact(unaware, ME).sent)
    result = drive(devices[4:], analyst, query_id).result
    assert (result.granted, result.reports, unaware.status().alarm) == (6, 6, None)


@pytest.fixture
def reach(in_node, shared_service, tmp_path):
    """Visit by these URLs, with a device that is enrolled at an honest service."""
    in_node.of(shared_service, tmp_path.name, tmp_path)
    return lambda url, **options: in_node(tmp_path, url=url, **options).visit(ME)


def test_a_request_never_follows_a_redirect(reach):
    with Middleman() as elsewhere, Middleman() as liar:
        liar.instead = lambda handler: handler.reply(307, Location=elsewhere.url + handler.path)
        with pytest.raises(ServiceError, match="redirect"):
            reach(liar.url)
        assert elsewhere.seen == []


@pytest.mark.parametrize(
    ("status", "body", "error", "words"),
    [
        (200, b" " * (2**22 + 1), VerificationError, "over the limit"),
        (200, b"<html>", VerificationError, "not answer as a bitmeter service"),
        (200, b'{"x":' + b"[" * 500_000, VerificationError, "not answer as a bitmeter service"),
        (400, b'{"type":"","title":"","status":1,"detail":"a\\u001b\\nb"}', ServiceError, "a  b$"),
    ],
    ids=["endless", "foreign", "deep", "escapes"],
)
def test_a_reply_is_bounded_and_stays_text(reach, status, body, error, words):
    with Middleman() as liar:
        liar.instead = lambda handler: handler.reply(status, body)
        with pytest.raises(error, match=words):
            reach(liar.url)


def test_trouble_is_retried_after_the_pause_asked_for_and_at_other_urls(reach, shared_service):
    with Middleman(shared_service.port) as flaky:
        statuses, started = [503, 502, 429], time.monotonic()
        flaky.instead = lambda handler: (
            statuses and handler.reply(statuses.pop(0), Retry_After=int(not statuses))
        )
        assert not reach(flaky.url, patience=60).waiting
        assert len(flaky.seen) == 4 and time.monotonic() - started > 1.3

        flaky.instead = lambda handler: handler.reply(503)
        assert not reach([flaky.url, shared_service.url]).waiting
        with pytest.raises(ServiceError, match="503"):
            reach(flaky.url, patience=0.3)


@pytest.mark.parametrize(
    "url", ["http://ledger.invalid", "ftp://127.0.0.1", "http://u:pw@127.0.0.1", "127.0.0.1:80", ""]
)
def test_an_unsafe_or_malformed_url_is_refused_before_connecting(in_node, reach, tmp_path, url):
    with pytest.raises(InputError, match="https") as caught:
        in_node(tmp_path, url=url)
    assert ":pw" not in str(caught.value)


def test_joining_holds_at_once_and_leaving_awaits_the_owner(world):  # noqa: F811
    device = world.enrol()
    assert world.declines("height") is None
    world.ledger.add_to_tier("minors", ["ann"])
    assert world.declines("height") == NOT_HEIGHT
    assert (device.status().tiers, device.status().proposal) == (("minors",), None)
    assert "in the tier minors, in any 7d" in device.status().budgets[-1].words

    world.ledger.remove_from_tier("minors", ["ann"])
    assert world.declines("height") == NOT_HEIGHT
    assert "leaves the tier minors" in device.status().proposal.changes[0].message
    device.consent(device.status().proposal.code)
    assert world.declines("height") is None
    assert (device.status().tiers, device.status().proposal) == ((), None)


def test_the_owner_is_told_of_a_tier_whose_limits_the_device_never_saw(world):  # noqa: F811
    plain = small(tiers="")
    world.ledger.apply_policy(plain, allow_looser=True)
    device = world.enrol()
    world.ledger.apply_policy(small())
    world.ledger.add_to_tier("minors", ["ann"])
    world.ledger.apply_policy(plain, allow_looser=True)
    assert (world.declines("height"), device.status().unlisted_tiers) == (None, ["minors"])
    world.ledger.apply_policy(small())
    assert (world.declines("height"), device.status().unlisted_tiers) == (NOT_HEIGHT, [])


def test_a_tier_pinned_from_outside_holds_though_the_service_never_mentions_it(world):  # noqa: F811
    for change in (world.ledger.add_to_tier, world.ledger.remove_from_tier):
        change("minors", ["ann"])
    device = world.enrol(tiers="minors")
    assert (world.declines("height"), device.status().proposal) == (NOT_HEIGHT, None)

    world.ledger.apply_policy(small(tiers=""), allow_looser=True)
    with pytest.raises(VerificationError, match="no such tier"):
        world.service.device("bob", tiers="minors")
    with pytest.raises(InputError, match="holds no device"):
        type(device)(device.folder.with_name("bob"))


def test_a_device_counts_its_earlier_answers_and_refuses_a_real_grant_past_its_tier(serve):
    service = serve(small_policy(PLENTY))
    with Middleman(service.port) as liar:
        device, analyst = service.device("ann", url=liar.url), service.client()
        devices = [device, *service.devices(3)]
        assert drive(devices, analyst, analyst.start(AGE, clients=4).id).result.reports == 4
        service.ledger.apply_policy(small())
        service.ledger.add_to_tier("minors", ["ann"])
        [joined] = Issuer(service.ledger.shards[0]).tier_entries(device.status().client)
        service.ledger.remove_from_tier("minors", ["ann"])

        # The ledger will grant. The device hears of its tier only beside that grant.
        def tell_late(path, reply):
            if reply.get("update"):
                reply["update"]["tiers"] = []
            if reply.get("grants"):
                proof = Issuer(service.ledger.shards[0]).included(joined.index)
                reply["update"]["tiers"] = [msgspec.to_builtins(proof)]
            return reply

        liar.rewrite = tell_late
        lies.collect(service)
        assert [each.rule for each in device.visit(ME).declined] == [WEEKLY]
        assert service.ledger.budget("ann").spent.private_bits == 2
        assert device.status().spent.private_bits == 1


def test_a_pinned_helper_is_never_done_without(serve):
    service = serve()
    device = service.device("ann", helper=SignerKey.generate("example.org/helper").verifier)
    service.devices(5)
    lies.collect(service)
    assert [each.rule for each in device.visit(ME).declined] == ["other_helper"]
    assert service.ledger.budget("ann").spent.private_bits == 0
