"""A real service in a process of its own, on loopback, and small problems to give it."""

import json
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil

from reach.service.client import Client

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 600
"""Seconds. Only a hang should meet this: a first run compiles the kernels."""

HALVING = """
name = "halving"
[state]
x = [0, 1]
y = [0, 1]
[next]
x = "x / 2"
y = "y / 2"
[property]
reach = "x + y < 0.1"
"""
# True, but each step moves so little that no partition within reach shows it.
ENDLESS = """
name = "endless"
[state]
x = [0, 1]
y = [0, 1]
[next]
x = "min(x + 1e-9, 1)"
y = "y"
[property]
reach = "x >= 1"
"""
# Soon proved. A trajectory is in the goal a step before any cell can show it, so the gap 0 is never met.
NEVER_TIGHT = """
name = "never-tight"
[state]
x = [0, 1]
y = [0, 1]
[next]
x = "x / 2"
y = "y"
[property]
reach = "x <= 0.15 or x <= 0.3 and abs(sin(x + y) ** 2 + cos(x + y) ** 2 - 1) < 1e-13"
"""

_LAUNCH = """
import json, sys
import systems
from reach.service import Limits, serve
given = json.loads(sys.argv[1])
problems = {name: systems.path(name) for name in systems.names()}
serve(port=0, problems=problems, limits=Limits(**given.pop("limits")), on_ready=print, **given)
"""


class Running:
    def __init__(self, data, token=None, scheduler=None, run=None, **limits):
        self.data = data
        given = json.dumps(
            {"data": str(data), "token": token, "scheduler": scheduler, "limits": limits, "run": run}
        )
        self.process = subprocess.Popen(
            [sys.executable, "-u", "-c", _LAUNCH, given], cwd=ROOT, stdout=subprocess.PIPE, text=True
        )
        self.url, _, self.opened = self.process.stdout.readline().strip().partition("/#run=")
        assert self.url.startswith("http://127.0.0.1:"), "the service did not start"
        self.client = Client(self.url, token, timeout=PATIENCE)
        headers = {"authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        self.http.close()
        self.process.terminate()
        try:
            self.process.wait(60)
        finally:
            self.process.kill()
            self.process.stdout.close()

    def submit(self, text, **fields):
        """The reply to a problem uploaded as text."""
        return self.http.post("/runs", files={"problem": ("given.toml", text)}, data=fields)

    def start(self, text, **fields):
        reply = self.submit(text, **fields)
        assert reply.status_code == 202, reply.text
        return reply.json()["id"]

    def finished(self, id):
        return self.client.wait(id, PATIENCE)

    def done(self, id):
        run = self.finished(id)
        assert run.status == "done", run.error
        return run

    def under_way(self, id):
        until(lambda: self.client.run(id).progress)

    def workers(self):
        return psutil.Process(self.process.pid).children()


def until(test):
    deadline = time.monotonic() + PATIENCE
    while not (found := test()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def refused(reply, status, field):
    """The message of a refusal, which must have this status and name this field."""
    assert (reply.status_code, reply.json().get("field")) == (status, field), reply.text
    assert reply.json()["error"].startswith(f"{field}: ")
    return reply.json()["error"]
