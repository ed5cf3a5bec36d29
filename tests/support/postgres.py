"""A throwaway PostgreSQL cluster on loopback, made from this machine's binaries.

Import the fixture `postgres` into a conftest or a test module. Each pytest-xdist worker gets a
cluster of its own, so a test may restart it. Outside pytest, use `with Cluster() as cluster`.
"""

import atexit
import functools
import itertools
import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg
import pytest

from tests.support.needs import need


def binaries():
    """Return the folder of the newest installed server, or None."""
    found = sorted(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda p: float(p.parts[4])
    )
    initdb = found[-1] if found else shutil.which("initdb")
    return initdb and Path(initdb).resolve().parent


class Cluster:
    """Started when made. Commits are synced as in production, and the role has a password."""

    def __init__(self, parent=None, **settings):
        self.password = f"secret-{secrets.token_hex(8)}"
        self.folder = Path(tempfile.mkdtemp(prefix="bitmeter-postgres-", dir=parent))
        self._settings = settings
        self._numbers = itertools.count()
        self._server = None
        self._pid = os.getpid()
        self._as_owner = {"cwd": self.folder}
        atexit.register(self.close)
        (self.folder / "password").write_text(self.password)
        if os.geteuid() == 0:  # The server refuses to run as root.
            owner = pwd.getpwnam("postgres")
            self._as_owner |= {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []}
            os.chown(self.folder, owner.pw_uid, owner.pw_gid)
            os.chown(self.folder / "password", owner.pw_uid, owner.pw_gid)
        options = "-D data -U bitmeter --pwfile password -A password -E UTF8 --no-locale --no-sync"
        subprocess.run(
            [binaries() / "initdb", *options.split()],
            check=True,
            capture_output=True,
            **self._as_owner,
        )
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.start()

    def url(self, database="postgres"):
        return f"postgresql://bitmeter:{self.password}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        """Make an empty database and return its URL."""
        name = f"shard_{os.getpid()}_{next(self._numbers)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def start(self):
        """Start the server unless it is running, always on one port, and wait until it answers."""
        if self._server:
            return
        settings = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "shared_buffers": "64MB",
            "max_connections": 200,
            **self._settings,
        }
        options = [f"--{name}={value}" for name, value in settings.items()]
        with (self.folder / "log").open("ab") as log:
            self._server = subprocess.Popen(
                [binaries() / "postgres", "-D", "data", *options],
                stdout=log,
                stderr=log,
                **self._as_owner,
            )
        deadline = time.monotonic() + 120
        while self._server.poll() is None and time.monotonic() < deadline:
            try:
                psycopg.connect(self.url(), connect_timeout=5).close()
            except psycopg.OperationalError:
                time.sleep(0.05)
            else:
                return
        raise RuntimeError(
            f"PostgreSQL did not start:\n{(self.folder / 'log').read_text()[-2000:]}"
        )

    def stop(self, *, crash=False):
        """Stop the server, keeping its data. With `crash` it writes nothing more and must recover."""
        if self._server:
            self._server.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self._server.wait(120)
            self._server = None

    def restart(self, *, crash=False):
        """Break every connection, and return once the server answers again."""
        self.stop(crash=crash)
        self.start()

    def close(self):
        """Stop the server and delete its data."""
        if os.getpid() == self._pid:
            self.stop(crash=True)
            shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


@functools.cache
def shared_cluster():
    """Return this process's cluster, however many modules import the fixture."""
    need(binaries(), "PostgreSQL's server binaries (initdb, postgres) are not installed")
    # On a disk, every restart would wait to sync the files of each database made so far.
    memory = Path("/dev/shm")
    roomy = os.access(memory, os.W_OK) and shutil.disk_usage(memory).free > 4 << 30
    return Cluster(memory if roomy else None)


@pytest.fixture(scope="session")
def postgres():
    """The session's cluster. A test that stops it must start it again."""
    return shared_cluster()
