"""Whatever its values are, a device sends the same requests at the same times."""

import shutil
import sqlite3
from contextlib import closing, nullcontext
from itertools import pairwise
from types import SimpleNamespace

import pandas as pd
import pytest
from msgspec.structs import replace

from bitmeter.remote import RemoteDevice, value_reader
from bitmeter.remote import values as values_file
from bitmeter.remote.value_reader import ANSWER_SECONDS, READ_SECONDS, ValueReader
from ledger.errors import InputError
from protocol.wire.domain import UNLISTED, UNREADABLE, Domain, is_missing
from tests.service.test_lying_server import POLL, REPORT, granted, polls_in, victim  # noqa: F401
from tests.support.service import Middleman, small_policy

SECRET = "537219"


@pytest.fixture
def clock(monkeypatch):
    """The reader's time, which moves only when it sleeps or a test says so."""
    fake = SimpleNamespace(now=0.0)
    fake.monotonic = lambda: fake.now
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + seconds)
    monkeypatch.setattr(value_reader, "time", fake)
    return fake


def under_way(rules, seconds=30):
    reader = ValueReader(seconds)
    with reader.visiting({}, rules):
        return reader


def read(values, rules, reader=None):
    reader = reader or under_way(rules)
    with reader.visiting(values, rules), reader.in_fixed_time(rules) as value_of:
        return value_of("age")


def test_a_shorter_vector_silences_no_device(serve, tmp_path, clock, caplog):
    service = serve(small_policy(metric="length: 3"))
    polls = []
    with Middleman(service.port) as watcher:
        device = service.device("owner", url=watcher.url)
        service.ledger.apply_policy(small_policy(metric="length: 2"))
        device.poll({})
        for text in ('{"age": null}', '{"age": [1, 2, 3]}', f'{{"age": [{SECRET}]}}'):
            (tmp_path / "me.json").write_text(text)
            watcher.seen.clear()
            started = clock.now
            with RemoteDevice(device.folder) as restarted:
                restarted.poll(tmp_path / "me.json")
            polls.append((watcher.bodies(POLL), round(clock.now - started, 6)))
    assert polls[0][0] and polls == [polls[0]] * 3
    assert caplog.text.count("me.json:1: cannot read age") == 2
    assert SECRET not in caplog.text


@pytest.mark.parametrize(
    ("metric", "text", "encoded"),
    [
        ("length: 2", "age: [1, 2, 3]", (1, 2)),
        ("length: 3, missing: 9", "age: [1, x]", (1, 9, 9)),
        ("length: 2, missing: 9", "age: 4", (9, 9)),
        ("missing: 9", "age: [4]", 9),
        ("missing: 9", "age: [", 9),
    ],
)
def test_what_does_not_fit_in_a_file_takes_the_stand_in(tmp_path, clock, metric, text, encoded):
    rules = small_policy(metric=metric)
    (tmp_path / "me").write_text(text)
    assert Domain.of(rules.metric("age")).encode(read(tmp_path / "me", rules)) == encoded


def test_a_list_where_a_category_belongs_takes_the_stand_in(tmp_path, clock):
    rules = labelled("cat", "dog", missing="dog")
    (tmp_path / "me").write_text("age: [cat]")
    assert Domain.of(rules.metrics[0]).encode(read(tmp_path / "me", rules)) == 2


def labelled(*categories, **options):
    rules = small_policy()
    metric = replace(rules.metrics[0], min=None, max=None, categories=categories, **options)
    return replace(rules, metrics=(metric,))


def raising(_):
    raise ValueError(SECRET)


@pytest.mark.parametrize("kind", ["a value", "none", "raises", "slow", "file spoilt", "file gone"])
def test_a_report_leaves_at_one_time_however_reading_goes(
    granted,  # noqa: F811
    victim,  # noqa: F811
    clock,
    tmp_path,
    caplog,
    kind,
):
    _, liar, reply, _ = granted
    file = tmp_path / "values" / "me.json"
    file.parent.mkdir()
    file.write_text('{"age": 40}')
    device = victim(reply["ticket"], read_seconds=30)
    instead, times = liar.instead, {}

    def note(handler):
        times[handler.path] = clock.now
        if kind == "file spoilt":
            file.write_text(f'{{"age": *{SECRET}')
        elif kind == "file gone":
            shutil.rmtree(file.parent, ignore_errors=True)
        return instead(handler)

    liar.instead = note
    functions = {
        "a value": lambda _: 40,
        "none": lambda _: None,
        "raises": raising,
        "slow": lambda _: clock.sleep(17) or 40,
    }
    assert len(device.poll(functions.get(kind, file)).sent) == 1
    reading = 30 if kind in functions else 0  # A file was read before the first request.
    assert times[REPORT] - times[POLL] == pytest.approx(reading + ANSWER_SECONDS)
    assert ("stand-in" in caplog.text) == (kind == "raises")
    assert SECRET not in caplog.text


def test_a_function_may_use_what_is_tied_to_the_callers_thread(clock):
    with closing(sqlite3.connect(":memory:")) as store:
        value = read(
            lambda _: store.execute("SELECT 34").fetchone()[0], small_policy(), ValueReader()
        )
    assert (value, clock.now) == (34, pytest.approx(READ_SECONDS + ANSWER_SECONDS))
    assert clock.now < 0.02


def test_a_read_that_overruns_counts_and_is_rounded_up_and_told_once(clock, caplog):
    rules, reader = small_policy(), ValueReader(1)
    for seconds in 1.1, 1.9:
        started = clock.now
        assert read(lambda _, wait=seconds: clock.sleep(wait) or 34, rules, reader) == 34
        assert clock.now - started == pytest.approx(2 + ANSWER_SECONDS)
    [warning] = caplog.messages
    assert "the service can time; raise `read_seconds`" in warning


def test_a_long_file_does_not_shift_the_next_poll(shared_service, tmp_path, clock, monkeypatch):
    file, times, parse = tmp_path / "me.json", [], values_file.parse_document
    texts = ['{"age": 1}', '{"age": 2}' + " " * 400, "{", '{"age": 3}']

    def slowly(text, name):
        clock.sleep(len(text) / 10_000)
        return parse(text, name)

    def tell(_):
        if not texts:
            raise KeyboardInterrupt
        file.write_text(texts.pop(0))

    monkeypatch.setattr(values_file, "parse_document", slowly)
    file.write_text("{}")
    with Middleman(shared_service.port) as watcher:
        device = shared_service.device("steady", url=watcher.url)
        watcher.instead = lambda handler: times.append(clock.now)
        with pytest.raises(KeyboardInterrupt):
            device.follow(file, tell)
    gaps = [later - earlier for earlier, later in pairwise(times)]
    assert gaps == pytest.approx([0.05] * 4)


@pytest.mark.parametrize(
    ("metric", "text", "is_error"),
    [
        ("", "age: 34 years", True),
        ("", "age: [34]", True),
        ("", "age: {years: 34}", True),
        ("length: 2", "age: 34", True),
        ("length: 2", "age: [1, 2, x]", True),  # At any length, or a shorter one would cure it.
        ("labels", "age: [cat]", True),
        ("", "age: 1000", False),
        ("", "weight: heavy", False),
        ("length: 2", "age: [1, 2, 3]", False),
        ("labels", "age: fish", False),
    ],
)
def test_a_file_is_an_error_only_for_what_no_service_can_steer(
    tmp_path, clock, metric, text, is_error
):
    rules = labelled("cat", "dog") if metric == "labels" else small_policy(metric=metric)
    (tmp_path / "me").write_text(f"height: 3\n{text}")
    with pytest.raises(InputError, match="me:2: cannot read age") if is_error else nullcontext():
        read(tmp_path / "me", rules, ValueReader())
    read(tmp_path / "me", rules, under_way(rules))


def test_dropping_a_category_makes_nobody_publicly_absent(tmp_path, clock):
    rules = labelled("cat", "dog", skip_missing=True)  # Once it also had "unknown".
    (tmp_path / "me").write_text("age: unknown")
    for values in {"age": "unknown"}, tmp_path / "me":
        value = read(values, rules)
        assert (is_missing(value), Domain.of(rules.metrics[0]).encode(value)) == (False, UNLISTED)
    (tmp_path / "me").write_text("age: null")
    assert read({"age": ""}, rules) is read(tmp_path / "me", rules) is None


def test_the_fixed_time_starts_at_the_first_read_and_an_overrun_is_rounded_up(clock):
    reader = ValueReader(1)
    for work, steps in (0.1, 1), (0.9, 1), (1.1, 2), (1.9, 2):
        rules = small_policy()
        with reader.visiting({"age": 4}, rules), reader.in_fixed_time(rules) as value_of:
            clock.now = 100  # A ticket that was slow to check.
            value_of("age")
            clock.sleep(work * ANSWER_SECONDS)
        assert clock.now == pytest.approx(100 + steps * ANSWER_SECONDS)


def test_a_bad_value_is_not_an_absent_one_where_absence_is_public(clock, tmp_path):
    rules = small_policy(metric="missing: skip")
    (tmp_path / "me").write_text("age: old")
    for values in raising, tmp_path / "me", tmp_path / "nowhere":
        assert read(values, rules) is UNREADABLE


def test_a_file_is_an_error_only_before_any_contact(shared_service, tmp_path, cli, clock, caplog):
    values = tmp_path / "me.json"
    with Middleman(shared_service.port) as watcher:
        device = shared_service.device("careless", url=watcher.url)
        with pytest.raises(InputError, match="check the path"):
            device.poll(values)
        answer = ("device", "answer", device.folder, "--values", values)
        assert cli(*answer, "--follow").returncode == 2
        values.write_text('{"age": "34 years"}')
        for done in cli(*answer), cli("device", "visit", *answer[2:]):
            assert (done.returncode, "me.json:1: cannot read age" in done.stderr) == (2, True)
        with pytest.raises(InputError, match="cannot read age"):
            device.visit(values)
        assert not polls_in(watcher)

        values.write_text('{"age": 34, "hieght": 3}')
        assert "misspelt" in cli(*answer, "--check").stderr
        device.poll(values)
        values.write_text('{"age": "34 years"}')
        device.poll(values)
        values.unlink()
        device.visit(values)
        assert len(polls_in(watcher)) == 3
        assert ["stand-in" in message for message in caplog.messages] == [False, True, True]


def test_a_row_of_a_frame_or_a_database_gives_its_values(clock):
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        stored = database.execute("SELECT 34 AS age").fetchone()
    for row in stored, pd.DataFrame({"age": [34], "name": ["ann"]}).iloc[0]:
        assert read(row, small_policy(), ValueReader()) == 34


@pytest.mark.parametrize("values", [34, None, [34], pd.DataFrame({"age": [34]})])
def test_what_holds_no_named_values_is_an_error_only_at_the_first_visit(clock, values):
    with pytest.raises(InputError, match="`values` is a dict"):
        read(values, small_policy(), ValueReader())
    assert read(values, small_policy()) is UNREADABLE


def test_a_misspelt_name_in_a_dict_gets_a_warning(clock, caplog):
    read({"age": 34, "Age": 34, "shoe size": 9}, small_policy(), ValueReader())
    assert not caplog.text
    assert read({"Age": 34}, small_policy(), ValueReader()) is None
    assert "no age, but a name much like it" in caplog.text
