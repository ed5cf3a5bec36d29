"""Whatever its values are, a device sends the same requests at the same times."""

import json
import shutil
import threading
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from bitmeter.remote import RemoteDevice, value_reader
from bitmeter.remote.value_reader import ANSWER_SECONDS, ValueReader
from ledger.errors import InputError
from protocol.wire.domain import UNREADABLE, Domain
from tests.service.test_lying_server import POLL, REPORT, granted, victim  # noqa: F401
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


def read(values, rules, seconds=30):
    reader = ValueReader(seconds)
    reader.begin_visit(values)
    with reader.in_fixed_time(rules) as value_of:
        return value_of("age")


def test_a_shorter_vector_silences_no_device(serve, tmp_path, clock, caplog):
    service = serve(small_policy(metric="length: 3"))
    polls = []
    with Middleman(service.port) as watcher:
        device = service.device("owner", url=watcher.url)
        service.ledger.apply_policy(small_policy(metric="length: 2"))
        device.poll({})
        for text in ('{"age": null}', '{"age": [1, 2, 3]}', f'{{"age": "{SECRET} years"}}'):
            (tmp_path / "me.json").write_text(text)
            watcher.seen.clear()
            started = clock.now
            with RemoteDevice(device.folder) as restarted:
                restarted.poll(tmp_path / "me.json")
            polls.append((watcher.bodies(POLL), clock.now - started))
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
    rules = small_policy()
    pets = replace(rules.metrics[0], min=None, max=None, categories=("cat", "dog"), missing="dog")
    (tmp_path / "me").write_text("age: [cat]")
    assert Domain.of(pets).encode(read(tmp_path / "me", replace(rules, metrics=(pets,)))) == 2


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
    assert times[REPORT] - times[POLL] == pytest.approx(30 + ANSWER_SECONDS)
    assert ("stand-in" in caplog.text) == (kind in ("raises", "file spoilt", "file gone"))
    assert SECRET not in caplog.text


def test_a_function_that_hangs_is_not_waited_for_or_called_twice(clock, caplog):
    released, threads = threading.Event(), []

    def hanging(_):
        threads.append(threading.current_thread())
        released.wait(60)

    reader = ValueReader(0.01)
    for visit in (1, 2):
        reader.begin_visit(hanging)
        with reader.in_fixed_time(small_policy()) as value_of:
            assert value_of("age") is UNREADABLE
        assert clock.now == pytest.approx(visit * (0.01 + ANSWER_SECONDS))
    released.set()
    reader._threads["age"].join()
    assert (len(threads), caplog.text.count("not read within")) == (1, 1)


def test_the_fixed_time_starts_at_the_first_read_and_an_overrun_is_rounded_up(clock):
    reader = ValueReader(1)
    for work, steps in (0.1, 1), (0.9, 1), (1.1, 2), (1.9, 2):
        reader.begin_visit({"age": 4})
        with reader.in_fixed_time(small_policy()) as value_of:
            clock.now = 100  # A ticket that was slow to check.
            value_of("age")
            clock.sleep(work * ANSWER_SECONDS)
        assert clock.now == pytest.approx(100 + steps * ANSWER_SECONDS)


def test_a_bad_value_is_not_an_absent_one_where_absence_is_public(clock, tmp_path):
    rules = small_policy(metric="missing: skip")
    (tmp_path / "me").write_text("age: old")
    for values in raising, tmp_path / "me", tmp_path / "nowhere":
        assert read(values, rules) is UNREADABLE


def test_a_file_is_an_error_only_before_any_contact(shared_service, tmp_path, cli, clock):
    values = tmp_path / "me.json"
    with Middleman(shared_service.port) as watcher:
        device = shared_service.device("careless", url=watcher.url)
        with pytest.raises(InputError, match="check the path"):
            device.poll(values)
        answer = ("device", "answer", device.folder, "--values", values)
        assert cli(*answer, "--follow").returncode == 2
        values.write_text('{"age": "34 years"}')
        checked = cli(*answer, "--check")
        assert (checked.returncode, "me.json:1: cannot read age" in checked.stderr) == (2, True)
        assert not watcher.bodies(POLL)

        answered = cli(*answer, "--json")
        assert (answered.returncode, json.loads(answered.stdout)["sent"]) == (0, [])
        assert answered.stderr.count("cannot read age") == 1
        device.poll(values)
        values.unlink()
        device.poll(values)
        assert len(watcher.bodies(POLL)) == 3
