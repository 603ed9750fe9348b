"""A throwaway PostgreSQL cluster."""

import contextlib
import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from support.processes import free_port, is_listening, require, running, wait_for

PASSWORD = "hunter2"


class Cluster:
    def __init__(self, folder):
        self.port, self._folder, self._numbers = free_port(), folder, itertools.count()
        self._bin = (
            Path(require("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))).resolve().parent
        )
        self._call("initdb", "--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8")

    def _call(self, program, *arguments):
        as_owner = ["runuser", "-u", "postgres", "--"] if os.geteuid() == 0 else []
        command = [*as_owner, self._bin / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=self._folder)

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k '' -c fsync=off"
        self._call("pg_ctl", "start", "--wait", "-l", self._folder / "log", "-o", options)

    def stop(self):
        self._call("pg_ctl", "stop", "--wait", "--mode=fast")

    def new_database(self):
        name, server = f"test{next(self._numbers)}", f"postgresql://test:{PASSWORD}@127.0.0.1:{self.port}"
        sql(f"{server}/postgres", f"CREATE DATABASE {name}")
        return f"{server}/{name}"


def sql(location, statement):
    """Runs a statement on either kind of database, behind the product's back."""
    if str(location).startswith("postgresql"):
        import psycopg

        connection = psycopg.connect(location, autocommit=True)
    else:
        import sqlite3

        connection = sqlite3.connect(location, isolation_level=None)
    with contextlib.closing(connection):
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@contextlib.contextmanager
def cluster():
    folder = Path(tempfile.mkdtemp())
    if os.geteuid() == 0 and shutil.which("psql"):
        shutil.chown(folder, "postgres")
    try:
        made = Cluster(folder)
        made.start()
        yield made
        made.stop()
    finally:
        shutil.rmtree(folder)


class Bouncer:
    """Offers what a `Cluster` does, through PgBouncer."""

    def __init__(self, cluster, port):
        self._cluster, self._port = cluster, port

    def new_database(self):
        return self._cluster.new_database().replace(f":{self._cluster.port}/", f":{self._port}/")


@contextlib.contextmanager
def bouncer(cluster):
    """PgBouncer in transaction mode. Its two server connections take turns, so that no client keeps one."""
    program, port = require("pgbouncer", "/usr/sbin"), free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "users").write_text(f'"test" "{PASSWORD}"\n')
        (folder / "pgbouncer.ini").write_text(f"""
[databases]
* = host=127.0.0.1 port={cluster.port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = md5
auth_file = {folder / "users"}
pool_mode = transaction
default_pool_size = 2
server_round_robin = 1
""")
        as_owner = ["--user", "postgres"] if os.geteuid() == 0 else []  # it refuses to run as root
        if as_owner:
            shutil.chown(folder, "postgres")
        with running([program, "--quiet", *as_owner, folder / "pgbouncer.ini"]):
            wait_for(lambda: is_listening(port))
            yield Bouncer(cluster, port)
