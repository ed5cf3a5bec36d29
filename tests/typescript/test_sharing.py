"""Real processes and real tabs that share one device, and die at the worst moments."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest
from playwright.sync_api import Error as PlaywrightError

from bitmeter.service import enrolment_tokens
from ledger.errors import InputError, StoreError
from tests.service.test_lying_server import ME, reports_in
from tests.service.test_visits import ROOMY, collect
from tests.support.service import Middleman, small_policy
from tests.typescript.bridge import Node, devices_in, result_of, start_node

ONE_BIT = [{"window": None, "meter": "private_bits", "limit": 1}]
REPORTS = "/v1/device/reports"


@pytest.fixture
def service(serve, site):
    """Its ledger would grant far more than the one bit that each owner here allows."""
    service = serve(small_policy(ROOMY), allow_origins=[site])
    enrolment_tokens(service.ledger, range(9))
    return service


@pytest.fixture
def watcher(service):
    with Middleman(service.port) as middleman:
        yield middleman


def distinct(reports):
    return {json.dumps(report) for report in reports}


def test_processes_that_visit_at_once_give_one_answer(app, service, watcher, tmp_path):
    with ExitStack() as stack, ThreadPoolExecutor(4) as pool:
        hosts = [devices_in(stack.enter_context(closing(Node(app)))) for _ in range(4)]
        hosts[0].of(service, "ann", tmp_path / "ann", url=watcher.url).call("tighten", ONE_BIT)
        # A long read keeps each of them in the middle of an answer while the others begin theirs.
        devices = [host(tmp_path / "ann", readTime=300) for host in hosts]
        for metric in ME:
            collect(service, metric, epsilon="1")
        for _ in range(2):
            list(pool.map(lambda device: device.visit(ME), devices))
        status = devices[0].status()
    assert (len(distinct(reports_in(watcher))), status.spent.private_bits) == (1, 1)
    assert status.alarm is None


@pytest.mark.parametrize("fate", ["killed", "resumed"])
@pytest.mark.parametrize("step", ["reading", "drafted", "stored"])
def test_a_process_that_stops_in_an_answer_blocks_nobody_and_spends_nothing_twice(
    app, in_node, service, watcher, tmp_path, step, fate
):
    device = in_node.of(service, "ann", tmp_path / "ann", url=watcher.url)
    collect(service, epsilon="1")
    with start_node(app, "dying.js", device.folder, step) as other:
        assert other.stdout.readline() == f"{step}\n"
        assert reports_in(watcher) == []  # Nothing leaves before it is durable.
        assert len(device.status().disclosures) == (step == "stored")
        if fate == "killed":
            other.kill()
            other.wait()
        assert [sent.receipt for sent in device.visit(ME).sent] == ["accepted"]
        other.communicate("go on\n" if fate == "resumed" else None, timeout=60)
    assert other.returncode == (0 if fate == "resumed" else -9)
    status = device.status()
    assert (len(distinct(reports_in(watcher))), status.spent.private_bits) == (1, 1)
    assert (status.alarm, device.compare().matched) == (None, 1)
    assert len(list(device.folder.iterdir())) == 1


def test_a_damaged_device_answers_nothing(in_node, service, watcher, tmp_path):
    device = in_node.of(service, "ann", tmp_path / "ann", url=watcher.url)
    device.call("tighten", ONE_BIT)
    [path] = device.folder.iterdir()
    path.write_text(path.read_text().replace('"limit":1000000', '"limit":9000000'))
    watcher.seen.clear()
    with pytest.raises(StoreError, match="damaged"):
        device.visit(ME)
    assert watcher.seen == []


def sent_by(tab):
    """Collect the reports that any tab of this browser sends from now on."""
    reports = []

    def note(request):
        if request.url.endswith(REPORTS) and request.method == "POST":
            reports.extend(request.post_data_json["reports"])

    tab.page.context.on("request", note)
    return reports


def test_tabs_that_visit_at_once_give_one_answer_and_hear_of_it(service, new_tab):
    tabs = [new_tab() for _ in range(3)]
    devices_in(tabs[0]).of(service, "ann", None).call("tighten", ONE_BIT)
    devices = [devices_in(tab)(None, readTime=300) for tab in tabs]
    reports = sent_by(tabs[0])
    for metric in ME:
        collect(service, metric, epsilon="1")
    for _ in range(2):
        for tab, device in zip(tabs, devices, strict=True):
            tab.start(device.request("visit", ME))
        for tab in tabs:
            result_of(tab.finish())
    status = devices[0].status()
    assert (len(distinct(reports)), status.spent.private_bits, status.alarm) == (1, 1, None)

    tabs[1].start(devices[1].request("nextChange"))
    devices[2].call("pause")
    assert result_of(tabs[1].finish())["paused"]


# Stops the tab for good inside the transaction that stores its answer, which locks the database.
HANG_WHILE_STORING = """() => {
    const { put } = IDBObjectStore.prototype;
    IDBObjectStore.prototype.put = function (stored, key) {
        put.call(this, stored, key);
        if (!stored.text.includes('"sealed"')) return;
        console.log("holding");
        const keepOpen = () => (this.get(key).onsuccess = keepOpen);
        keepOpen();
    };
}"""


def test_a_tab_that_is_killed_holding_the_lock_blocks_nobody_and_sent_nothing(service, new_tab):
    dying, other = new_tab(), new_tab()
    doomed, survivor = devices_in(dying).of(service, "ann", None), devices_in(other)(None)
    reports = sent_by(other)
    collect(service, epsilon="1")
    dying.page.evaluate(HANG_WHILE_STORING)
    with dying.page.expect_console_message(lambda message: message.text == "holding"):
        dying.start(doomed.request("visit", ME))
    other.start(survivor.request("visit", ME))
    other.page.wait_for_timeout(300)
    assert reports == []
    with dying.page.expect_event("crash"), suppress(PlaywrightError):
        dying.page.goto("chrome://kill")
    assert [sent["receipt"] for sent in result_of(other.finish())["sent"]] == ["accepted"]
    assert (len(reports), survivor.status().spent.private_bits) == (1, 1)


def test_cleared_site_data_ends_the_device_and_leaves_the_ledgers_meter(serve, site, new_tab):
    service, tab = serve(allow_origins=[site]), new_tab()
    enrolment_tokens(service.ledger, range(9))
    device = devices_in(tab).of(service, "ann", None)
    collect(service)
    assert device.visit(ME).sent
    session = tab.page.context.new_cdp_session(tab.page)
    session.send("Storage.clearDataForOrigin", {"origin": site, "storageTypes": "all"})
    with pytest.raises(InputError, match="holds no device"):
        device.visit(ME)

    again = devices_in(tab).of(service, "ann", None)
    collect(service)
    assert not again.visit(ME).sent
    assert (again.status().disclosures, bool(again.status().took_over)) == ([], True)
    assert [each.kind for each in again.compare().differences] == ["unanswered"]
    assert service.ledger.budget("ann").spent.private_bits == 1
