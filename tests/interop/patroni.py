"""Three Patroni members with deploy/patroni.yml, and their etcd, on loopback."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import requests
import yaml

from processes import free_ports, wait_until
from servers import ROOT, USER, folder_for_user, postgres_program, running, sql

NAMES = ["db1", "db2", "db3"]
LOGIN = ("patroni", "CHANGE-ME")


class Patroni:
    def __init__(self, stack):
        self.folder = stack.enter_context(folder_for_user())
        self.etcd, peer, *ports = free_ports(8)
        self.ports = dict(zip(NAMES, ports[:3], strict=True))
        self.apis = dict(zip(NAMES, ports[3:], strict=True))
        clients, peers = f"http://127.0.0.1:{self.etcd}", f"http://127.0.0.1:{peer}"
        etcd = ["etcd", "--listen-client-urls", clients, "--advertise-client-urls", clients]
        etcd += ["--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers]
        etcd += ["--initial-cluster", f"default={peers}"]
        stack.enter_context(running(etcd, self.folder, "ready to serve", user=USER))
        self.processes = {}
        for name in NAMES:
            self.processes[name] = stack.enter_context(self.member(name))
            stack.callback(self.kill, name)
        self.wait_until_whole()
        hosts = ",".join(f"127.0.0.1:{port}" for port in self.ports.values())
        query = "target_session_attrs=read-write&connect_timeout=2"
        superuser = f"postgres://postgres:CHANGE-ME@{hosts}/postgres?{query}"
        sql(superuser, "CREATE ROLE pushbell LOGIN PASSWORD 'secret'")
        sql(superuser, "CREATE DATABASE pushbell OWNER pushbell")
        self.url = f"postgres://pushbell:secret@{hosts}/pushbell?{query}"

    def member(self, name):
        """Only what differs from machine to machine is replaced."""
        settings = yaml.safe_load((ROOT / "deploy/patroni.yml").read_text())
        settings |= {"name": name, "etcd3": {"hosts": f"127.0.0.1:{self.etcd}"}}
        for section, port in [("restapi", self.apis[name]), ("postgresql", self.ports[name])]:
            settings[section] |= dict.fromkeys(["listen", "connect_address"], f"127.0.0.1:{port}")
        settings["postgresql"] |= {
            "bin_dir": str(postgres_program("initdb").parent),
            "data_dir": str(self.folder / name),
            "parameters": {"unix_socket_directories": ""},
        }
        (self.folder / f"{name}.yml").write_text(yaml.dump(settings))
        environment = {"PATH": "/usr/bin:/bin", "HOME": str(self.folder), "LANG": "C.UTF-8"}
        environment["PATRONI_POSTGRESQL_PGPASS"] = str(self.folder / f"{name}.pgpass")
        command = ["patroni", f"{name}.yml"]
        return running(command, self.folder, "Lock owner", user=USER, env=environment)

    def with_role(self, role):
        """The member whose API says that it is the `primary`, or the `sync` replica."""
        for name, port in self.apis.items():
            with suppress(requests.RequestException):
                if requests.get(f"http://127.0.0.1:{port}/{role}", timeout=5).ok:
                    return name
        return None

    def wait_until_whole(self):
        for role in ["primary", "sync", "async"]:
            wait_until(f"a member is {role}", lambda role=role: self.with_role(role))

    def switch_over(self):
        old, new = self.with_role("primary"), self.with_role("sync")
        url, members = f"http://127.0.0.1:{self.apis[old]}", {"leader": old, "candidate": new}
        answer = requests.post(f"{url}/switchover", json=members, auth=LOGIN, timeout=60)
        assert answer.ok, answer.text

    def kill(self, name):
        """Ends Patroni and every process of its Postgres at once, as a power cut would."""
        if self.processes[name].poll() is not None:
            return
        self.processes[name].kill()
        self.processes[name].wait()
        with suppress(FileNotFoundError, ProcessLookupError):
            postmaster = int((self.folder / name / "postmaster.pid").read_text().split()[0])
            os.kill(postmaster, signal.SIGSTOP)
            children = Path(f"/proc/{postmaster}/task/{postmaster}/children").read_text().split()
            subprocess.run(["kill", "-KILL", str(postmaster), *children], check=False)
