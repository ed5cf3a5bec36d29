"""The short form of the soak. After each fault the harness checks every promise in `world.py`."""

import os
import re
import signal

import pytest

from bitmeter.api.workers import local_workers
from ledger.ledger import Ledger
from protocol.aggregation.round_keys import RoundKeys
from tests.faults import faults, served
from tests.faults.children import KILLED
from tests.faults.harness import DAY_SECONDS, Harness
from tests.faults.jobs import Meter
from tests.support.stores import sql

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def harness(tmp_path):
    return Harness(tmp_path, "sqlite", shards=(1,))


@pytest.fixture
def on_each_store(tmp_path, engine):
    return Harness(tmp_path, engine, shards=(1,))


@pytest.mark.slow
@pytest.mark.parametrize("moment", faults.MOMENTS)
def test_a_commit_in_doubt_loses_no_grant_and_charges_no_retry(harness, moment):
    assert harness.every_write("request", moment) >= 3


def test_a_policy_reaches_every_shard_whichever_write_is_the_last(tmp_path):
    harness = Harness(tmp_path, "sqlite", shards=(2,))
    assert harness.every_write("policy apply", "landed", die=True) >= 2


@pytest.mark.slow
def test_init_can_be_repeated_whichever_write_is_the_last(harness):
    assert harness.every_write("init", "landed", die=True) >= 10


@pytest.mark.slow
def test_a_query_survives_a_failed_write_at_any_stage(harness):
    writes = harness.measure("run")[1]
    for number in range(3, writes - 4, 6):  # The last four are the scrub's, which is retried.
        fault = faults.failed_write(number, harness.random.choice(faults.MOMENTS))
        assert harness.attempt("run", "failure", fault, fresh=True).code == 2


def test_a_round_key_made_just_before_a_crash_is_swept(harness):
    def die_once_a_key_exists(journal):
        create = RoundKeys.create
        RoundKeys.create = lambda *arguments: (create(*arguments), faults.die())

    assert harness.attempt("run", "death", die_once_a_key_exists, [KILLED]).code == KILLED


@pytest.mark.parametrize("job", ["init", "run", "policy apply", "export"])
def test_a_kill_at_a_random_moment_loses_nothing(harness, job):
    harness.kills(job, 1)
    assert harness.counts["SIGKILL", job] == 1


@pytest.mark.parametrize("victim", ["service", "device"])
def test_a_query_over_http_comes_out_whole_after_a_kill(harness, victim):
    assert served.kill_early(harness, victim)


def test_ctrl_c_exits_130_with_no_traceback(harness):
    assert harness.attempt("run", "Ctrl-C", faults.interrupt_at_write(14), [130]).struck


def test_ctrl_c_is_heeded_even_inside_a_finaliser(harness):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def arrange(journal):
        Ledger.close = lambda ledger: bool(Doomed())

    assert harness.attempt("policy apply", "Ctrl-C", arrange, [130]).code == 130


def test_ctrl_c_spares_a_worker_that_is_still_starting():
    with local_workers(2) as workers:
        answer = workers.submit(abs, -1)
        for pid in workers._processes:
            os.kill(pid, signal.SIGINT)
        assert answer.result() == 1


def test_a_locked_or_read_only_database_is_named(on_each_store):
    assert "another writer holds it" in on_each_store.locked("request", 2).printed
    assert re.search("read-?only", on_each_store.read_only("request").printed)


def test_a_full_disk_and_an_io_error_are_named(harness):
    assert "free some disk space" in harness.full_database("run", 1).printed
    assert "check the disk" in harness.io_error("request", 40_000).printed


@pytest.mark.parametrize(("days", "code"), [(-7, 0), (2, 0), (100, 2)])
def test_a_clock_jump_frees_no_budget(harness, days, code):
    assert harness.clock_jump("request", days * DAY_SECONDS, 1).code == code


def test_eight_racing_processes_get_exactly_the_budget(on_each_store):
    on_each_store.race()
    assert on_each_store.counts["race of eight", "request"] == 1


def test_the_harness_notices_a_lost_commit(harness):
    with harness.job(Meter) as job:
        tables = ("entries", "head", "clients", "links")
        with Ledger.open(job.world.folder) as ledger:
            sql(ledger, *(f"CREATE TABLE old_{t} AS SELECT * FROM {t}" for t in tables))
        job.world.run(job.act)
        with Ledger.open(job.world.folder) as ledger:
            for t in tables:
                sql(ledger, f"DELETE FROM {t}", f"INSERT INTO {t} SELECT * FROM old_{t}")
            ledger.repair()
        with pytest.raises(AssertionError, match="history"):
            job.world.check()
        job.world.checkpoints.clear()
        with pytest.raises(AssertionError, match="acknowledged grants are missing"):
            job.world.check()
