"""The meter used alone, by other services."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import psycopg
import pytest

from bitmeter.api.audit import audit
from bitmeter.remote import ServiceError
from bitmeter.service.shards.batching import Batcher
from ledger.shard.idempotency import IdempotencyConflictError
from tests.support.ledgers import grants
from tests.support.service import small_policy, until

ROOMY = "{window: lifetime, private_bits: 100}"


def ask(id_, key=None, **terms):
    return {"id": id_, "metrics": ["age"], "idempotency_key": key, **terms}


def at_once(service, bodies):
    """Send each body on its own connection while the store is held, so that they must queue."""
    headers = {"Authorization": f"Bearer {service.token('meter')}"}
    with httpx.Client(base_url=service.url, headers=headers, verify=False, timeout=60) as http:
        http.post("/v1/authorise", json={"requests": [ask("warm")]}).raise_for_status()
        with ThreadPoolExecutor(len(bodies)) as pool:
            with service.ledger.shards[0].store.transaction():
                sent = [
                    pool.submit(http.post, "/v1/authorise", json={"requests": b}) for b in bodies
                ]
                until(lambda: all(each.running() for each in sent))
                threading.Event().wait(0.3)
            return [each.result() for each in sent]


def test_decisions_come_in_order_with_their_reasons(serve):
    service = serve(shards=2)
    ids = [*"abcdefgh", "a", 7, "7"]
    decisions = service.client("meter").authorise(ids, "age", epsilon=0.1)
    assert [bool(each) for each in decisions] == [True] * 8 + [False, True, False]
    assert [each.client for each in decisions] == service.ledger.pseudonyms(ids)
    assert decisions[8].rule == "metrics.age.per_value.lifetime.private_bits"
    assert decisions[0].cost.noise.epsilon == 100_000
    assert audit(service.ledger).ok


def test_a_repeated_key_gets_the_first_answer_and_another_service_does_not_share_it(serve):
    service = serve(small_policy(ROOMY))
    meter, successor = service.client("meter", name="ads"), service.client("meter", name="ads")
    first = meter.authorise(["a"], "age", idempotency_key="k")
    assert successor.authorise(["a"], "age", idempotency_key="k") == first
    assert (
        service.client("meter", name="maps").authorise(["a"], "age", idempotency_key="k") != first
    )
    with pytest.raises(ServiceError) as caught:
        meter.authorise(["a"], "age", bits=2, idempotency_key="k")
    assert caught.value.status == 409
    assert service.ledger.budget("a").spent.private_bits == 2


def test_one_bad_item_charges_none_of_its_request(serve):
    service = serve(shards=2)
    http = service.http("meter")
    for bad in (ask("z", epsilon=1e-12), ask(" "), ask("z", bits=0), ask("z", keep=0.5, epsilon=1)):
        response = http.post("/v1/authorise", json={"requests": [*map(ask, "abcdef"), bad]})
        assert response.status_code == 422
        assert response.json()["detail"].startswith("requests[6]: ")
    assert not grants(service.ledger)


def test_concurrent_requests_share_commits_and_the_last_bit_goes_once(serve):
    service = serve()
    replies = at_once(service, [[ask("same")]] * 24)
    decided = [reply.json()["decisions"][0]["decision"] for reply in replies]
    assert (decided.count("grant"), decided.count("refusal")) == (1, 23)
    metrics = service.http().get("/metrics").text
    trips = float(metrics.split('bitmeter_batch_requests_count{work="authorise"} ')[1].split()[0])
    assert trips < 20


def test_a_conflict_does_not_fail_its_batch_mates(serve):
    service = serve(small_policy(ROOMY))
    service.client("meter").authorise(["clash"], "age", idempotency_key="k")
    bodies = [[ask(f"id{n}", "k")] for n in range(12)]
    bodies[7] = [ask("bystander", "k"), ask("clash", "k", bits=2)]
    statuses = [reply.status_code for reply in at_once(service, bodies)]
    assert statuses == [200] * 7 + [409] + [200] * 4
    assert len(grants(service.ledger)) == 2 + 11


def test_a_batch_is_split_until_only_the_bad_item_fails():
    batches = []

    def work(items):
        batches.append(items)
        if 5 in items:
            raise IdempotencyConflictError("five")
        return [-item for item in items]

    async def run():
        with ThreadPoolExecutor(1) as thread:
            batcher = Batcher(work, thread)
            return await asyncio.gather(*map(batcher, range(8)), return_exceptions=True)

    outcomes = asyncio.run(run())
    assert batches[0] == list(range(8))
    assert isinstance(outcomes.pop(5), IdempotencyConflictError)
    assert outcomes == [0, -1, -2, -3, -4, -6, -7]


def allow_connections(postgres, store, allowed):
    name = store.rpartition("/")[2]
    with psycopg.connect(postgres.url(), autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS {allowed}")
        cut = "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE datname = %s"
        admin.execute(cut, (name,))


def test_without_shard_0_nothing_is_granted_and_the_rest_can_be_read(serve, postgres):
    stores = [postgres.new_database(), postgres.new_database()]
    service = serve(ledger_options={"stores": stores})
    meter, auditor = service.http("meter"), service.http("auditor")
    elsewhere = next(id_ for id_ in range(99) if service.ledger.shard_of_id(id_) == 1)
    allow_connections(postgres, stores[0], False)
    assert meter.post("/v1/authorise", json={"requests": [ask(elsewhere)]}).status_code == 503
    tiles = [auditor.get(f"/shard-{number}/tile/entries/000.p/2") for number in (0, 1)]
    assert [tile.status_code for tile in tiles] == [503, 200]


def test_a_shard_that_is_down_fails_only_its_own_clients(serve, postgres):
    down = 1
    stores = [postgres.new_database(), postgres.new_database()]
    service = serve(small_policy(ROOMY), ledger_options={"stores": stores})
    ledger, http, page = service.ledger, service.http("meter"), service.http("viewer")
    lost, fine = (
        next(i for i in range(99) if ledger.shard_of_id(i) == n) for n in (down, 1 - down)
    )
    devices = {id_: service.device(id_) for id_ in (lost, fine)}
    both = {"requests": [ask(lost, "k"), ask(fine, "k")]}

    allow_connections(postgres, stores[down], False)
    assert http.post("/v1/authorise", json={"requests": [ask(fine)]}).status_code == 200
    failed = http.post("/v1/authorise", json=both)
    assert failed.status_code == 503
    assert [each and each["decision"] for each in failed.json()["decisions"]] == [None, "grant"]
    assert not devices[fine].poll({}).waiting
    with pytest.raises(ServiceError, match="503"):
        devices[lost].poll({})
    assert http.get("/healthz").json()["detail"].endswith(f"answer: {down}")
    assert "A shard does not answer" in page.get("/").text
    assert postgres.password not in failed.text

    allow_connections(postgres, stores[down], True)
    retried = http.post("/v1/authorise", json=both).json()["decisions"]
    assert retried[1] == failed.json()["decisions"][1]
    assert [ledger.budget(id_).spent.private_bits for id_ in (lost, fine)] == [1, 2]
