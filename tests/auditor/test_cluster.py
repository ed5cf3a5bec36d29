"""An audit on a Dask cluster that breaks ends with a message, and gives no verdict."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from auditor.checks import device_signatures
from bitmeter.api import workers
from tests.support.forgery import Forger

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

# A scheduler and a worker, in a process that cannot import this project.
WITHOUT_BITMETER = f"""
import sys
sys.modules["bitmeter"] = sys.modules["auditor"] = None
from distributed import LocalCluster
with LocalCluster(n_workers=1, processes=False, protocol="tcp", scheduler_port=0, **{LOOPBACK}) as c:
    print(c.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def audit_on(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(device_signatures, "BATCH", 2)
    log = Forger()
    log.gather(4)
    folder, key = log.export(tmp_path / "E")

    def run(scheduler):
        done = cli(
            "audit", folder, "--key", key, "--scheduler", scheduler, "--state", tmp_path / "S"
        )
        assert (done.returncode, done.stdout, (tmp_path / "S").exists()) == (2, "", False)
        return done.stderr

    return run


@contextmanager
def cluster_with(on_task):
    """Yield a scheduler's address. `on_task` is called in its loop when the first task arrives."""
    from distributed import LocalCluster, SchedulerPlugin

    class Saboteur(SchedulerPlugin):
        def update_graph(self, scheduler, **_):
            on_task(scheduler)

    options = {"processes": False, "protocol": "tcp", "scheduler_port": 0, **LOOPBACK}
    with LocalCluster(n_workers=1, **options) as cluster:
        cluster.scheduler.add_plugin(Saboteur())
        yield cluster.scheduler_address


def test_the_audit_ends_when_its_last_worker_is_gone(audit_on, monkeypatch):
    def remove_workers(scheduler):
        for address in list(scheduler.workers):
            scheduler.loop.add_callback(scheduler.remove_worker, address, stimulus_id="test")

    monkeypatch.setattr(workers, "WORKER_GRACE", 0.2)
    with cluster_with(remove_workers) as address:
        assert "lost its workers or its scheduler, so there is no verdict" in audit_on(address)


def out_of_memory(claims):
    raise MemoryError("no room")


def test_a_task_that_fails_is_no_finding(audit_on, monkeypatch):
    monkeypatch.setattr(device_signatures, "false_claims", out_of_memory)
    monkeypatch.setattr(device_signatures, "MAX_BATCHES_IN_FLIGHT", 0)
    with cluster_with(lambda _: None) as address:
        assert "(MemoryError: no room), so there is no verdict" in audit_on(address)


def test_a_scheduler_without_bitmeter_is_named(audit_on, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    command, env = [sys.executable, "-c", WITHOUT_BITMETER], {**os.environ, "PYTHONPATH": ""}
    with subprocess.Popen(command, cwd=tmp_path, env=env, text=True, **pipes) as cluster:
        address = cluster.stdout.readline().strip()
        message = audit_on(address)
    assert f"the Dask scheduler {address} cannot run bitmeter" in message
    assert "install bitmeter" in message
