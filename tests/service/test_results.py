"""Listing results, their CSV and their SQL view."""

import csv
import io
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, redirect_stdout
from datetime import UTC, date, datetime
from pathlib import Path

import pytest
from msgspec.structs import replace

import bitmeter
from bitmeter import Ledger, Query
from bitmeter.cli.results import say_result
from bitmeter.cli.schedule import _summary
from bitmeter.remote import ServiceError, write_csv
from bitmeter.remote.listing import COLUMNS
from bitmeter.service import query_pages
from bitmeter.service.trends.series import History
from ledger.formats.units import DAY, HOUR
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import result_of
from protocol.coordinator.results import Results
from tests.support.devices import Bench
from tests.support.ledgers import Clock, make_ledger, run_fleet
from tests.support.results import NEW_YEAR, ended, segment, store
from tests.support.schedules import MONDAY, Platform
from tests.support.service import small_policy
from tests.support.stores import engine, new_location, sql  # noqa: F401

RELEASED = Path(__file__).parents[1] / "released" / "0.1.0"
PURPOSES = "purposes: {ads: {metrics: [age]}, research: {metrics: [age]}}"


def ids(queries):
    return [each.id for each in queries]


def listed(ledger, **filters):
    return [each.id for page in query_pages(ledger, **filters) for each in page.queries]


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


@pytest.fixture
def ledger(tmp_path, new_location):  # noqa: F811
    with make_ledger(tmp_path / "ledger", small_policy(), stores=[new_location()]) as made:
        yield made


def test_pages_and_filters_agree_before_and_after_the_tables_have_the_results(serve, new_location):  # noqa: F811
    service = serve(small_policy(top=PURPOSES), ledger_options={"stores": [new_location()]})
    ledger, analyst = service.ledger, service.client(purposes=["ads"])
    states = [
        ended(ledger, n // 2, f"n{n % 2}", value=None if n == 7 else 1.0, purpose="ads")
        for n in range(130)
    ]
    store(ledger, [*states, ended(ledger, 3, "n0", purpose="research")])
    running = analyst.start(Query(metrics="age", purpose="ads"), clients=99, name="n0").id
    newest = [running, *ids(sorted(states, key=lambda s: (s.started, s.id), reverse=True))]
    http = service.http("analyst", purposes=["ads"])
    for _ in range(2):
        assert ids(analyst.queries()) == newest
        assert ids(analyst.queries(limit=3)) == newest[:3]
        first = http.get("/v1/queries").json()
        second = http.get("/v1/queries", params={"after": first["next"]}).json()
        assert (len(first["queries"]), second["next"]) == (100, None)
        assert [each["id"] for each in first["queries"] + second["queries"]] == newest
        for since, until in [
            ("2026-01-03", "2026-01-04"),
            (date(2026, 1, 3), datetime(2026, 1, 5, tzinfo=UTC)),
            (NEW_YEAR + 2 * DAY, "2026-01-05T02:00:00+02:00"),
        ]:
            found = analyst.queries(name="n0", since=since, until=until)
            assert ids(found) == [states[6].id, states[4].id]
        assert ids(analyst.queries(status="unfilled")) == [states[7].id]
        assert ids(analyst.queries(status="gathering")) == [running]
        assert analyst.queries(name="n0' OR '1'='1") == []
        assert [row["query"] for row in rows_of(http.get("/v1/queries.csv").text)] == newest
        Results(ledger.shards[0]).catch_up()
    for bad in [
        "nmae=x",
        "name=a&name=b",
        "name=%00",
        "limit=0",
        "limit=1001",
        "limit=x",
        "after=x",
        "since=x",
    ]:
        assert http.get(f"/v1/queries?{bad}").status_code == 422, bad


def test_csv_and_the_view_have_the_same_row_for_each_segment_and_part(ledger, tmp_path):
    segments = [segment("DE", (1.0, 2.0), (-3.0, 0.5)), segment("LI"), segment(None, (5.0, 6.0))]
    state = ended(ledger, value=(7.0, 8.0), labels=("a", "b"), segments=segments, by="country")
    store(ledger, [state])
    write_csv(query_pages(ledger), tmp_path / "out.csv")
    rows = rows_of((tmp_path / "out.csv").read_text(encoding="utf-8"))
    shown = "segment", "part", "estimate", "interval_low", "difference", "reports", "withheld"
    assert [",".join(row[key] for key in shown) for row in rows] == [
        ",a,7.0,6.0,,90,0",
        ",b,8.0,7.0,,90,0",
        "country=DE,a,1.0,0.0,-3.0,30,0",
        "country=DE,b,2.0,1.0,0.5,30,0",
        "country=LI,,,,,,1",
        "country=,a,5.0,4.0,,30,0",
        "country=,b,6.0,5.0,,30,0",
    ]
    shown = "name", "asked_by", "period_start", "period_end", "spent_private_bits"
    facts = ["daily", "schedule", "2026-01-01T00:00:00Z", "2026-01-02T00:00:00Z", "90.0"]
    assert [rows[0][key] for key in shown] == facts
    columns = [name for name in COLUMNS if not name.startswith("period")]
    quoted = ", ".join(f'"{name}"' for name in columns)
    viewed = sql(ledger, f"SELECT {quoted} FROM results ORDER BY place")
    assert [["" if cell is None else str(cell) for cell in row] for row in viewed] == [
        [row[name] for name in columns] for row in rows
    ]
    on_the_day = "period_start = '2026-01-01T00:00:00Z' AND period_end = '2026-01-02T00:00:00Z'"
    assert sql(ledger, f"SELECT count(*) FROM results WHERE {on_the_day}") == [(7,)]


def test_users_text_stays_text_in_a_spreadsheet(tmp_path, cli):
    names = {
        "=1+1": "'=1+1",
        " @SUM(A1)": "' @SUM(A1)",
        "-2": "'-2",
        "a;+b": "a;'+b",
        "\t=x\x1b": "'\\t'=x\\x1b",
        'Zoë, "daily"': 'Zoë, "daily"',
    }
    with make_ledger(tmp_path / "ledger") as ledger:
        store(ledger, [ended(ledger, -day, name, value=-4.0) for day, name in enumerate(names)])
    rows = rows_of(cli("query", "list", tmp_path / "ledger", "--csv", "-").stdout)
    assert [row["name"] for row in rows] == list(names.values())
    assert {row["estimate"] for row in rows} == {"-4.0"}


def test_a_run_is_named_listed_and_in_the_view_at_once(tmp_path, cli):
    folder, table = tmp_path / "ledger", tmp_path / "people.csv"
    make_ledger(folder, small_policy()).close()
    table.write_text("id,age\n" + "".join(f"p{n},{n}\n" for n in range(60)))
    run = "run", folder, table, "--metric", "age", "--id", "id", "--method", "rounding", "--json"
    assert cli(*run, "--name", "a\nb").returncode == 2
    result = json.loads(cli(*run, "--name", "first").stdout)
    assert cli(*run).returncode == 3
    with closing(sqlite3.connect(folder / "ledger.db")) as database:
        found = database.execute("SELECT name, asked_by, estimate FROM results ORDER BY start_ms")
        assert found.fetchall() == [("first", "run", result["estimate"]), (None, "run", None)]
    page = json.loads(cli("query", "list", folder, "--limit", 1, "--json").stdout)
    assert [each["status"] for each in page["queries"]] == ["refused"]
    rest = cli("query", "list", folder, "--after", page["next"])
    assert (result["query"] in rest.stdout, "refused" in rest.stdout) == (True, False)
    for flags in (["--since", "soon"], ["--status", "ok"], ["--all", "--limit", 2]):
        failed = cli("query", "list", folder, *flags)
        assert (failed.returncode, flags[0] in failed.stderr) == (2, True)


def test_what_the_first_release_stored_is_listed_and_its_format_stays(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "old")
    before = [(folder / name / "ledger.db").read_bytes() for name in ("backup", "ledger")]
    with Ledger.open(folder / "backup") as saved, Ledger.open(folder / "ledger") as ledger:
        assert listed(saved, status="done")
        bitmeter.audit(ledger)
    assert [(folder / name / "ledger.db").read_bytes() for name in ("backup", "ledger")] == before
    with Ledger.open(folder / "ledger") as ledger:
        done = listed(ledger, status="done")
        viewed = sql(ledger, "SELECT query FROM results WHERE estimate IS NOT NULL")
        assert {query for (query,) in viewed} == set(done) != set()
        assert sql(ledger, "PRAGMA user_version") == [(1,)]


def test_results_survive_damage_to_their_tables_and_a_restore(ledger, tmp_path, new_location):  # noqa: F811
    result = run_fleet(ledger, list(range(40)), method="rounding")
    view, expected = "SELECT query, estimate FROM results", [(result.query, result.estimate)]
    for damage in (
        ["UPDATE result_parts SET estimate = 1"],
        ["DROP VIEW results"],
        ["DROP VIEW results", "DROP TABLE result_parts"],
        ["ALTER TABLE result_queries ADD COLUMN extra text"],
    ):
        sql(ledger, *damage)
        assert listed(ledger) == [result.query]
        bitmeter.repair(ledger)
        assert sql(ledger, view) == expected
    bitmeter.backup(ledger, tmp_path / "copy")
    options = {"stores": [new_location()], "accept_lost_spending": True}
    with (
        Ledger.open(tmp_path / "copy") as copy,
        bitmeter.restore(tmp_path / "copy", tmp_path / "new", **options) as new,
    ):
        assert sql(copy, view) == sql(new, view) == expected


def test_a_damaged_query_fails_alone(serve, tmp_path):
    service = serve()
    ledger, analyst = service.ledger, service.client()
    good, bad, never_read = store(ledger, [ended(ledger, day) for day in range(3)])
    running = Bench(ledger, 40).start(method="rounding").id
    sql(ledger, f"UPDATE records SET value = NULL WHERE name = '{never_read}'")
    Results(ledger.shards[0]).catch_up()
    sql(ledger, f"UPDATE records SET value = x'c1' WHERE name IN ('{bad}', '{running}')")
    [page] = analyst.query_pages()
    assert (ids(page.queries), page.damaged) == ([good], (bad,))
    assert [each.damaged for each in query_pages(ledger)] == [(bad, never_read)]
    with pytest.raises(ServiceError, match=r"410.*damaged"):
        analyst.status(bad)
    assert service.http("viewer").get("/").status_code == 200
    bitmeter.backup(ledger, tmp_path / "copy")
    with Ledger.open(tmp_path / "copy") as copy:
        assert sql(copy, "SELECT name FROM records WHERE space LIKE 'queries/%'") == [(good,)]
        assert Coordinator(copy).queries.running() == []


def test_storing_and_listing_a_result_do_not_load_sqlite_utils(tmp_path):
    make_ledger(tmp_path / "ledger", small_policy()).close()
    program = """
import sys, bitmeter, bitmeter.service
with bitmeter.Ledger.open(sys.argv[1]) as ledger:
    bitmeter.run(ledger, {"a": 1}, bitmeter.Query(metrics="age"))
    [page] = bitmeter.service.query_pages(ledger)
print(len(page.queries), {"sqlite_utils", "starlette", "fastapi"} & sys.modules.keys())
"""
    command = [sys.executable, "-c", program, tmp_path / "ledger"]
    assert subprocess.check_output(command, text=True) == "1 set()\n"


@pytest.mark.parametrize("has_ended", [True, False])
def test_a_schedule_outlives_a_damaged_period(tmp_path, has_ended):
    clock = Clock(MONDAY)
    rules = small_policy("{window: 1h, private_bits: 1}")
    with make_ledger(tmp_path / "ledger", rules, clock=clock) as ledger:
        platform = Platform(ledger, clock)
        platform.apply("daily: {every: 24h, metric: age}")
        platform.step()
        [first] = platform.states()
        if has_ended:
            platform.visit()
            platform.step(MONDAY + DAY + HOUR)
        damage = f"UPDATE records SET value = x'c1' WHERE name = '{first.id}' AND space LIKE 'q%'"
        sql(ledger, damage)
        for day in (1, 2):
            platform.step(MONDAY + day * DAY + HOUR)
            assert platform.visit() == 30
        platform.step(MONDAY + 3 * DAY + HOUR)
        assert platform.status().last_result.period.start == MONDAY + 2 * DAY


def test_a_token_cannot_pass_for_a_run(shared_service):
    analyst = shared_service.client(name="run")
    assert analyst.start(Query(metrics="unlisted")).asked_by == "token run"


def test_a_read_only_store_without_the_tables_is_listed_whole(tmp_path, postgres):
    folder, location = tmp_path / "ledger", postgres.new_database()
    with make_ledger(folder, stores=[location]) as ledger:
        stored = store(ledger, [ended(ledger, -day) for day in range(3)])
        sql(ledger, "DROP VIEW results", "DROP TABLE result_parts", "DROP TABLE result_queries")
        [(database,)] = sql(ledger, "SELECT current_database()::text")
        sql(ledger, f"ALTER DATABASE {database} SET default_transaction_read_only = on")
    with Ledger.open(folder) as ledger:
        assert listed(ledger) == stored
        with ledger.shards[0].store.snapshot() as transaction:
            assert not transaction.has_table("result_queries")


def test_no_view_gives_a_clipped_interval_without_its_caution(tmp_path, cli):
    with make_ledger(tmp_path / "ledger") as ledger:
        doubtful = replace(segment("DE", 30.0), interval_unclipped=(29.0, 99.0))
        state = ended(ledger, segments=[doubtful, segment("FR", 50.0)], by="country")
        state.estimate = replace(state.estimate, interval_unclipped=(39.0, 120.0))
        store(ledger, [state])
        history = History(next(iter(query_pages(ledger))))
    overall = "40 (39 to 41); unclipped, it may be 39 to 120"
    germany = "30 (29 to 31); unclipped, it may be 29 to 99"
    plotted = [history.series(key).latest.value.in_words() for key in history.keys()]  # noqa: SIM118
    assert plotted == [overall, germany, "50 (49 to 51)"]
    assert overall in cli("query", "list", tmp_path / "ledger").stdout
    assert _summary(result_of(state)).startswith(overall)
    with redirect_stdout(io.StringIO()) as printed:
        say_result(result_of(state))
    assert germany in printed.getvalue()
