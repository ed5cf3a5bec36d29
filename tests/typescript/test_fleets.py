"""One query put to devices in Python, in Node and in Chromium, through the real service."""

import gzip
import json
from contextlib import ExitStack

import pytest

import bitmeter
from benchmarks.typescript import bundle
from bitmeter.api.helper import open_local
from protocol.coordinator.coordinator import Coordinator
from protocol.query import Query
from tests.service.test_visits import ROOMY, collect
from tests.support.helpers import Pair
from tests.support.ledgers import make_ledger
from tests.support.service import Served, small_policy, until
from tests.typescript.bridge import devices_in
from tests.typescript.conftest import PACKAGE, run
from tests.vectors import generate


@pytest.fixture(params=["one server", "a helper"])
def service(request, site, tmp_path):
    rules = small_policy(ROOMY)
    with ExitStack() as stack:
        if request.param == "a helper":
            ledger = Pair(tmp_path, rules, shards=2).ledger
        else:
            ledger = make_ledger(tmp_path / "ledger", rules, shards=2)
        yield stack.enter_context(Served(stack.enter_context(ledger), allow_origins=[site]))


@pytest.fixture
def fleets(service, in_node, new_tab, tmp_path):
    in_chromium = devices_in(new_tab())
    return {
        "python": service.devices(2),
        "node": [in_node.of(service, f"n{n}", tmp_path / f"n{n}") for n in range(2)],
        # The second has the default storage.
        "chromium": [in_chromium.of(service, f"c{n}", name) for n, name in enumerate(["a", None])],
    }


def test_each_kind_of_device_counts_in_one_query(service, fleets):
    ledger, analyst = service.ledger, service.client()
    devices = [device for fleet in fleets.values() for device in fleet]
    options = {"method": "rounding", "find_range": False}
    # Rounding is exact at the ends of the range, so each device's bit shows in the mean.
    for old in fleets:
        query_id = collect(service, **options)
        for kind, fleet in fleets.items():
            for device in fleet:
                [sent] = device.visit({"age": 127 if kind == old else 0}).sent
                assert sent.receipt == "accepted"
                assert sent.disclosure.is_split == bool(ledger.policy.helper)
        Coordinator(ledger, open_local=open_local).end_period(query_id)
        result = analyst.wait(query_id, timeout=60)
        assert (result.reports, result.estimate) == (6, pytest.approx(127 / 3))

    query_id = analyst.start(Query(metrics=("height",), epsilon="2", **options), clients=6).id

    def poll_all():
        for device in devices:
            device.poll({"height": 90})
        return analyst.status(query_id).result

    assert until(poll_all).reports == 6
    statuses = [device.status() for device in devices]
    assert len({tuple(each.gave for each in status.disclosures) for status in statuses}) == 1
    assert len({float(status.spent.fractional_bits) for status in statuses}) == 1
    assert len({status.least_cell for status in statuses}) == 1
    assert all(device.compare().matched == 4 for device in devices)
    assert bitmeter.audit(ledger.folder.path, key=ledger.folder.public_key_file).ok


def test_the_devices_agree_on_many_more_vectors_than_are_kept(app, tmp_path, monkeypatch):
    generate.write(tmp_path, seed=1, scale=40)
    monkeypatch.setenv("VECTORS", str(tmp_path))
    run("node", "--test", "test/vectors.test.js", cwd=PACKAGE)


def test_an_app_in_strict_typescript_compiles_against_the_installed_package(app):
    (app / "app.ts").write_text("""
        import { Device, type DeviceStorage, type Status } from "bitmeter-device";
        import { fileStorage } from "bitmeter-device/node";
        const storage: DeviceStorage = fileStorage("phone");
        const device = await Device.enrol({ url: "", token: "", key: "", storage });
        await device.visit({ age: 34 });
        export const status: Status = await (await Device.open({ storage })).status();
    """)
    flags = "--noEmit --strict --module nodenext --target es2022"
    run(PACKAGE / "node_modules/.bin/tsc", *flags.split(), "app.ts", cwd=app)


def test_the_bundle_is_within_its_limit():
    assert len(gzip.compress(bundle())) <= 60_000


def test_chromium_accepts_the_signatures_that_libsodium_does(app, new_tab):
    source = app / "node_modules/bitmeter-device/dist/format/ed25519.js"
    esbuild = PACKAGE / "node_modules/.bin/esbuild"
    run(esbuild, source, "--bundle", "--format=esm", "--outdir=site", cwd=app)
    check = """async ({ key, message, signature }) => {
        const { verifies, verifyAhead } = await import("/ed25519.js");
        const signed = [key, message, signature].map((text) => Uint8Array.fromBase64(text));
        await verifyAhead(...signed);
        return verifies(...signed);
    }"""
    page = new_tab().page
    for case in json.loads((generate.FOLDER / "signatures.json").read_text()):
        assert page.evaluate(check, case) == case["expect"], case["name"]
