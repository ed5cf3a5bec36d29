"""The Python calls take what a pandas or numpy user has in hand."""

import msgspec
import numpy as np
import pandas as pd
import pytest

from bitmeter import InputError, Query, audit, run, verify_statement, write_statement
from bitmeter.api.simulate import simulate
from bitmeter.remote import RemoteDevice
from bitmeter.service import check_schedules, enrolment_tokens
from bitmeter.tables import Field, read_table
from ledger.policies import diff_policies, explain_policy, format_policy, what_if
from ledger.policies.reading import policy_from_mapping
from tests.support.ledgers import make_ledger
from tests.support.service import Served

AGE = {"min": 0, "max": 127, "per_value": [{"window": "lifetime", "private_bits": 1}]}
AS_DICT = {
    "version": 1,
    "name": "test",
    "min_cohort": 20,
    "min_reports_per_cell": 2,
    "metrics": {"age": AGE},
}
POLICY = policy_from_mapping(AS_DICT)
SCHEDULES = "version: 1\nschedules:\n  ages: {metric: age, every: 1d}\n"
PEOPLE = pd.DataFrame({"person": [f"u{number}" for number in range(40)], "age": range(40)})


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "ledger", POLICY) as made:
        yield made


def test_a_query_takes_numpys_scalars(ledger):
    plain = {"stat": "histogram", "bins": 2, "bits_per_client": 1, "find_range": False}
    query = Query(metrics="age", **{name: np.array([part])[0] for name, part in plain.items()})
    assert msgspec.json.encode(query) == msgspec.json.encode(Query(metrics="age", **plain))
    assert run(ledger, PEOPLE, query, id_column="person").reports == 40


@pytest.mark.parametrize("form", ["dict", "path"])
def test_the_policy_tools_take_a_policy_in_any_form(ledger, tmp_path, form):
    (tmp_path / "policy.yaml").write_text(format_policy(POLICY))
    given = AS_DICT if form == "dict" else tmp_path / "policy.yaml"
    assert diff_policies(given, POLICY) == diff_policies(POLICY, given) == []
    assert explain_policy(given) == explain_policy(POLICY)
    assert format_policy(given) == format_policy(POLICY)
    assert what_if(ledger, given) == what_if(ledger, POLICY)
    assert audit(ledger, against=given).ok
    (schedules := tmp_path / "schedules.yaml").write_text(SCHEDULES)
    assert check_schedules(given, schedules) == check_schedules(POLICY, schedules)
    query, options = Query(metrics="age"), {"seed": 1, "repeat": 2}
    assert simulate(PEOPLE, query, given, **options) == simulate(PEOPLE, query, POLICY, **options)


def test_a_device_takes_a_policy_as_a_dict_and_stores_nothing_else(ledger, tmp_path):
    [token] = enrolment_tokens(ledger, ["ann"])
    pins = {"key": ledger.folder.public_key_file, "policy": AS_DICT}
    with (
        Served(ledger) as service,
        RemoteDevice.enrol(tmp_path / "phone", service.url, token, **pins) as device,
    ):
        assert device.policy == POLICY
        device.tighten(POLICY)
        tightened = device.status()
        device.tighten(AS_DICT)
        for wrong in {"metrics": 3}, [AS_DICT]:
            with pytest.raises(InputError):
                device.tighten(wrong)
        assert device.status() == tightened


def test_what_if_takes_a_column_of_ids(ledger):
    ledger.request_many(PEOPLE["person"], "age")
    assert what_if(ledger, POLICY, ids=PEOPLE["person"][:3]).requests == 3


def test_series_in_different_orders_are_not_paired_by_position():
    columns = {"person": PEOPLE["person"], "age": PEOPLE["age"].sort_values(ascending=False)}
    with pytest.raises(InputError, match="different indexes"):
        read_table(columns, [Field("age")], id_column="person")
    columns = {"person": PEOPLE["person"], "age": PEOPLE["age"], "unasked": columns["age"]}
    assert read_table(columns, [Field("age")], id_column="person").columns == [list(range(40))]


def test_names_and_times_may_be_numpys(ledger):
    query = Query(metrics="age")
    run(ledger, PEOPLE, query, id_column="person", name=np.str_("ages"))
    with Served(ledger) as service:
        analyst = service.client()
        analyst.start(query, name=np.str_("ages"))
        assert [each.name for each in analyst.queries()] == ["ages", "ages"]
    now = "2100-01-01T09:30"
    by_numpy = audit(ledger, end=np.datetime64("2099-12-30"), now=np.datetime64(now, "ns"))
    assert by_numpy == audit(ledger, end="2099-12-30", now=now)


def test_a_statement_is_checked_against_a_key_file_as_a_log_is(ledger, tmp_path):
    ledger.request("ann", "age")
    written = write_statement(ledger, "ann", tmp_path / "statement")
    assert verify_statement(tmp_path / "statement", str(ledger.folder.public_key_file)) == written
