"""A real device's tiers, over HTTP, and each way in which a service might lie about them."""

import json
from functools import partial

import msgspec
import pytest
from msgspec.structs import replace

from bitmeter.remote import RemoteDevice, ServiceError
from bitmeter.remote.local_device import NAME
from bitmeter.service import enrolment_tokens
from ledger.budget.cost import Cost
from ledger.errors import InputError, VerificationError
from ledger.formats.ids import random_id
from protocol.coordinator.tickets import Issuer
from protocol.device.device import DECLARED_MECHANISM
from protocol.query import Query
from protocol.wire.messages import Offer
from protocol.wire.ticket import Ticket, shapes_digest
from tests.support.ledgers import grants
from tests.support.service import Middleman, drive, small_policy
from tests.support.tiers import PLENTY, WEEKLY, tiered

ME = {"age": 40, "height": 90}
NOT_HEIGHT = "tiers.minors.metrics"
small = partial(tiered, top="min_cohort: 4\nmin_reports_per_cell: 1")


class World:
    """The device of "ann", behind a middleman who can offer it anything."""

    def __init__(self, service, middleman, contact):
        self.service, self.ledger, self.middleman = service, service.ledger, middleman
        self.contact = contact

    def enrol(self, **options):
        self.device = self.service.device("ann", url=self.middleman.url, **options)
        return self.device

    def call(self):
        return self.contact(self.device, ME)

    def say_tiers(self, items):
        """From now on, put these in place of the tier entries of every update."""

        def rewrite(path, reply):
            update = reply if path.endswith("enrol") else reply.get("update")
            if update:
                update["tiers"] = json.loads(msgspec.json.encode(items))
            return reply

        self.middleman.rewrite = rewrite

    def proofs(self, id_="ann"):
        [client] = self.ledger.pseudonyms([id_])
        return Issuer(self.ledger.shard_of_client(client)).tier_entries(client)

    def declines(self, metric, **terms):
        """Offer a query that the ledger knows nothing of, and return the rule that declines it."""
        policy, earlier = self.ledger.policy, self.middleman.rewrite
        cost, shapes = Cost.of(policy, metric, **terms), shapes_digest([policy.metric(metric)])
        offer = json.loads(msgspec.json.encode(Offer(random_id(), cost, (metric,), shapes)))
        self.middleman.rewrite = lambda path, reply: earlier(path, reply) | {"offers": [offer]}
        try:
            return next((each.rule for each in self.call().declined), None)
        finally:
            self.middleman.rewrite = earlier


@pytest.fixture(params=["poll", "visit"])
def world(serve, request):
    service = serve(small())
    with Middleman(service.port) as middleman:
        yield World(service, middleman, getattr(RemoteDevice, request.param))


def test_joining_holds_at_once_and_leaving_awaits_the_owner(world, cli):
    device = world.enrol()
    assert world.declines("height") is None
    world.ledger.add_to_tier("minors", ["ann"])
    assert world.declines("height") == NOT_HEIGHT
    assert (device.status().tiers, device.status().proposal) == (("minors",), None)
    shown = cli("device", "status", device.folder).stdout
    assert "It is in the tier minors." in shown and "in the tier minors, in any 7d" in shown

    world.ledger.remove_from_tier("minors", ["ann"])
    assert world.declines("height") == NOT_HEIGHT
    assert "leaves the tier minors" in cli("device", "consent", device.folder).stdout
    device.consent(device.status().proposal.code)
    assert world.declines("height") is None
    assert (device.status().tiers, device.status().proposal) == ((), None)


def test_consent_covers_only_the_leaving_that_the_owner_saw(world):
    world.ledger.enrol({"ann": None}, tiers=["minors", "eu"])
    device = world.enrol()
    world.ledger.remove_from_tier("eu", ["ann"])
    world.call()
    code = device.status().proposal.code
    world.ledger.remove_from_tier("minors", ["ann"])
    world.call()
    with pytest.raises(InputError, match="not the code"):
        device.consent(code)
    world.ledger.enrol({"ann": None}, tiers=["minors", "eu"])
    world.call()
    assert (device.status().tiers, device.status().proposal) == (("eu", "minors"), None)


def test_silence_takes_no_device_out_even_when_it_enrols_again(world):
    world.ledger.add_to_tier("minors", ["ann"])
    assert world.enrol().status().tiers == ("minors",)
    world.ledger.remove_from_tier("minors", ["ann"])
    world.say_tiers([])
    assert world.declines("height") == NOT_HEIGHT
    assert world.enrol().status().proposal is None
    assert world.declines("height") == NOT_HEIGHT


def test_an_older_leave_or_another_clients_is_a_lie(world):
    device = world.enrol()
    for change in (world.ledger.add_to_tier, world.ledger.remove_from_tier):
        change("minors", ["ann"])
    world.ledger.add_to_tier("minors", ["ann", "bob"])
    world.ledger.remove_from_tier("minors", ["bob"])
    world.call()
    _, left, joined = world.proofs()
    forged = replace(joined, entry=joined.entry.replace(b'"join"', b'"leave"'))
    for lie in (left, world.proofs("bob")[1], forged, replace(left, index=joined.index + 1)):
        world.say_tiers([lie])
        with pytest.raises(VerificationError):
            world.call()
        status = device.status()
        assert (status.tiers, status.proposal, bool(status.alarm)) == (("minors",), None, True)


@pytest.mark.parametrize(
    "tiers", ["", "tiers: {kids: {metrics: [age]}}", "tiers: {minors: {metrics: [age, height]}}"]
)
def test_a_policy_that_drops_renames_or_empties_the_tier_awaits_the_owner(world, tiers):
    world.ledger.add_to_tier("minors", ["ann"])
    device = world.enrol()
    world.ledger.apply_policy(small(tiers=tiers), allow_looser=True)
    assert world.declines("height") == NOT_HEIGHT
    world.enrol()
    assert world.declines("height") == NOT_HEIGHT
    device.consent(device.status().proposal.code)
    assert world.declines("height") is None
    world.ledger.apply_policy(small(), allow_looser=True)
    world.call()
    assert world.declines("height") == NOT_HEIGHT


def test_a_tier_known_only_from_a_policy_that_awaits_consent_cannot_be_taken_back(world):
    plain = small(tiers="")
    world.ledger.apply_policy(plain, allow_looser=True)
    device = world.enrol()
    world.ledger.apply_policy(small("{window: lifetime, private_bits: 99}"), allow_looser=True)
    world.ledger.add_to_tier("minors", ["ann"])
    assert world.declines("height") == NOT_HEIGHT
    world.ledger.apply_policy(plain, allow_looser=True)
    assert world.declines("height") == NOT_HEIGHT
    assert "the tier minors is removed" in device.status().proposal.changes[0].message


def test_the_owner_is_told_of_a_tier_whose_limits_the_device_never_saw(world, cli):
    plain = small(tiers="")
    world.ledger.apply_policy(plain, allow_looser=True)
    device = world.enrol()
    world.ledger.apply_policy(small())
    world.ledger.add_to_tier("minors", ["ann"])
    world.ledger.apply_policy(plain, allow_looser=True)
    assert world.declines("height") is None
    assert "minors, which limits nothing" in cli("device", "status", device.folder).stdout
    world.ledger.apply_policy(small())
    assert world.declines("height") == NOT_HEIGHT
    assert device.status().unlisted_tiers == ()


def test_a_tier_pinned_from_outside_holds_though_the_service_never_mentions_it(world, cli):
    for change in (world.ledger.add_to_tier, world.ledger.remove_from_tier):
        change("minors", ["ann"])
    device = world.enrol(tiers="minors")
    assert (world.declines("height"), device.status().proposal) == (NOT_HEIGHT, None)

    world.ledger.apply_policy(small(tiers=""), allow_looser=True)
    [token] = enrolment_tokens(world.ledger, ["bob"])
    home, key = device.folder.with_name("bob"), world.ledger.folder.public_key_file
    enrol = ("device", "enrol", home, world.service.url, "--token", token, "--key", key)
    refused = cli(*enrol, "--tier", "minors")
    assert (refused.returncode, "no such tier" in refused.stderr) == (1, True)
    assert cli("device", "status", home).returncode == 2


def test_no_device_accepts_a_declared_mechanism(world):
    world.enrol()
    assert world.declines("age", mechanism="laplace", epsilon=1) == DECLARED_MECHANISM


def test_a_device_counts_its_earlier_answers_and_refuses_a_real_grant_past_its_tier(serve):
    service = serve(small_policy(PLENTY))
    devices, analyst = service.devices(4), service.client()
    query = Query(metrics=("age",), method="rounding")
    assert drive(devices, analyst, analyst.start(query, clients=4).id).result.reports == 4
    service.ledger.apply_policy(small())
    service.ledger.add_to_tier("minors", [0])
    devices[0].poll(ME)
    service.ledger.remove_from_tier("minors", [0])

    # The ledger would now grant. To get that grant, check in as if the device had no tier.
    with devices[0]._store.edit(NAME) as stored:
        kept, stored.memberships = stored.memberships, {}
    tickets = []
    with (
        Middleman(service.port) as middleman,
        RemoteDevice(devices[0].folder, url=middleman.url) as first,
    ):

        def intercept(path, reply):
            if reply.get("ticket"):
                tickets.append(msgspec.convert(reply["ticket"], Ticket))
                return reply | {"ticket": None}
            return reply

        middleman.rewrite = intercept
        query_id = analyst.start(query, clients=4).id
        drive([first, *devices[1:]], analyst, query_id, stop=lambda _: tickets)
    device = replace(devices[0]._device(), memberships=kept)
    assert device.answer(tickets[0], ME.get, service.ledger.now()).rule == WEEKLY


def without_format(handler):
    del handler.headers["Bitmeter-Format"]


def test_a_device_that_states_no_format_is_told_to_upgrade_and_is_not_counted(serve):
    service = serve(small_policy(PLENTY))
    analyst = service.client()
    with Middleman(service.port) as middleman:
        middleman.instead = without_format
        old = service.device("old", url=middleman.url)
        query_id = analyst.start(Query(metrics=("age",)), clients=5, gather_seconds=600).id
        drive([old], analyst, query_id, stop=lambda status: status.stage.present == 1)
        service.ledger.apply_policy(small())
        [token] = enrolment_tokens(service.ledger, ["new"])
        key, home = service.ledger.folder.public_key_file, old.folder.with_name("new")
        enrol = partial(RemoteDevice.enrol, home, middleman.url, token, key=key)
        for attempt in (partial(old.poll, ME), partial(old.visit, ME), old.compare, enrol):
            with pytest.raises(ServiceError, match="upgrade bitmeter on the device") as caught:
                attempt()
            assert caught.value.status == 426
        assert (old.status().alarm, grants(service.ledger)) == (None, [])
        drive([], analyst, query_id, stop=lambda status: status.stage.present == 0)

        middleman.instead = lambda handler: False
        enrol().close()
        drive([old], analyst, query_id, stop=lambda status: status.stage.present == 1)
        assert old.policy == small()


def test_a_collection_does_not_expect_a_device_until_it_is_upgraded(serve):
    service = serve(small())
    analyst, _ = service.client(), service.devices(4)

    def expected():
        return analyst.start(Query(metrics=("age",)), collect_seconds=600).stage.present

    with Middleman(service.port) as middleman:
        old = service.device("old", url=middleman.url)
        middleman.instead = without_format
        with pytest.raises(ServiceError):
            old.poll(ME)
        assert expected() == 4
        middleman.instead = lambda handler: False
        old.opt_out("age")
        old.poll(ME)
        assert expected() == 5
