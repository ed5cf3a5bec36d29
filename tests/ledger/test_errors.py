from concurrent.futures import ThreadPoolExecutor

import pytest

from bitmeter import Query, run
from bitmeter.service import Settings, Tokens, serve
from ledger.errors import InputError, argument, naming_flags
from ledger.formats.note import SignerKey
from ledger.formats.units import DAY
from ledger.ledger import Ledger
from tests.support.ledgers import Clock, make_ledger, policy


@pytest.mark.parametrize(
    ("given", "flag"),
    [
        (["skip_rows"], "--skip-rows"),
        (["new_ids=True"], "--new-ids"),
        (["header=False"], "--no-header"),
        (["skip_footer=0"], "--skip-footer 0"),
        (["combine='last'"], "--combine last"),
        (["id_column", "--id"], "--id"),
    ],
)
def test_an_option_is_named_as_its_reader_types_it(given, flag):
    with naming_flags():
        assert argument(*given) == flag
    assert argument(*given) == f"`{given[0]}`"


def looser(ledger):
    ledger.apply_policy(policy("{window: lifetime, private_bits: 2}"))


def signed_by_a_stranger(ledger):
    ledger.apply_policy(policy(top="min_cohort: 30"), signing_keys=[SignerKey.generate("stranger")])


def resumed_with_nothing_to_resume(ledger):
    run(ledger, {"ann": 40}, Query(metrics="age"), resume=True)


def needless_purpose(ledger):
    Tokens(ledger).create("analyst", "ada", purposes=["ads"])


@pytest.mark.parametrize(
    ("mistake", "python", "flag"),
    [
        (looser, "`allow_looser=True`", "--allow-looser"),
        (signed_by_a_stranger, "`signing_keys`", "--sign-with"),
        (needless_purpose, "`purposes`", "--purpose"),
        (resumed_with_nothing_to_resume, "`resume=True`", "--resume"),
        (lambda _: Settings(poll_interval=0), "`poll_interval`", "--poll-interval"),
        (lambda _: Settings(presence=0), "`presence`", "--presence"),
        (lambda _: Settings(visit_interval=0), "`visit_interval`", "--visit-interval"),
        (lambda ledger: serve(ledger, tls_cert="a.pem"), "`tls_key`", "--tls-key"),
        (lambda ledger: serve(ledger, port=-1), "`port`", "--port"),
    ],
)
def test_a_python_call_is_not_told_of_flags(tmp_path, mistake, python, flag):
    with make_ledger(tmp_path) as ledger:
        with pytest.raises(InputError, match=python) as raised:
            mistake(ledger)
        assert "--" not in str(raised.value)
        with naming_flags(), pytest.raises(InputError, match=flag):
            mistake(ledger)


def test_a_command_names_the_clocks_flag_on_any_thread(tmp_path):
    clock = Clock()
    make_ledger(tmp_path, clock=clock).close()
    clock.move(100 * DAY)
    with naming_flags(), Ledger.open(tmp_path, clock=clock) as ledger, ThreadPoolExecutor() as pool:
        assert "--accept-clock" in str(pool.submit(ledger.request, "ann", "age").exception())
