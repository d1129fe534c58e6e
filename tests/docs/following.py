"""Does what a page's blocks say, in order, in the working folder. docs/development.md lists the notes."""

import contextlib
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import cli
from tests.docs.pages import ROOT, blocks
from tests.service.running import PATIENCE

_NOTES = {"not run", "in", "save as", "output of"}
_DATA = {"text", "csv", "json", "yaml"}
_ADDRESS = re.compile(r"(?:localhost|127\.0\.0\.1):8000")
_STATUSES = {"Refuted": 1, "Unknown": 3}


def follow(page):
    """Returns the names that the page's Python defines."""
    with contextlib.ExitStack() as stack:
        reader = _Reader(stack)
        for block in blocks(page):
            reader.take(block)
    return reader.names


class _Reader:
    def __init__(self, stack):
        self.names = {"__name__": "page"}
        self._stack, self._address, self._id = stack, None, "ID"

    def take(self, block):
        language, text, notes = block
        assert notes.keys() <= _NOTES, f"unknown note among {notes}"
        if notes.get("not run"):
            return
        if "in" in notes:
            os.chdir(notes["in"])
        if "save as" in notes:
            Path(notes["save as"]).write_text(text, "utf-8")
        elif "output of" in notes:
            self._command(notes["output of"], text)
        elif language == "python":
            exec(compile(self._local(text), "<page>", "exec"), self.names)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                self._command(line)
        elif language == "console":
            for session in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                self._command(*session.split("\n", 1))
        elif language == "toml":
            tomllib.loads(text)
        else:
            assert language in _DATA, f"name the language of this block, so that it can be run:\n{text}"

    def _command(self, line, shown=""):
        """In what is shown, ... stands for anything."""
        words = shlex.split(line, comments=True)
        if words[:2] == ["cellreach", "serve"]:
            return self._serve(words[1:])
        status, printed, errors = _in_process(words[1:]) if words[:1] == ["cellreach"] else self._shell(line)
        stated = re.search(r"#.*\bstatus (\d+)", line)
        expected = int(stated[1]) if stated else _STATUSES.get(shown.partition(".")[0], 0)
        assert status == expected, f"{line}\nended with status {status}:\n{printed}{errors}"
        pattern = ".*".join(map(re.escape, " ".join(shown.split()).split("...")))
        assert re.match(pattern, " ".join(printed.split())), f"{line}\nprinted:\n{printed}"

    def _shell(self, line):
        """`ID` in an address stands for the run that the service last started."""
        if not shutil.which("bash") or ("curl" in line and not shutil.which("curl")):
            pytest.skip("the page's shell commands need bash and curl")
        strict = 'set -eo pipefail; curl() { command curl --fail --silent --show-error --noproxy "*" "$@"; }'
        script = f"{strict}\n{self._local(line).replace('/runs/ID', f'/runs/{self._id}')}"
        done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, timeout=PATIENCE)
        if done.stdout.startswith("{") and (reply := json.loads(done.stdout)).get("status"):
            self._id = reply.get("id", self._id)
        return done.returncode, done.stdout, done.stderr

    def _serve(self, arguments):
        """On a free port, for the rest of the page or until the next such command."""
        self._stack.close()
        line = [sys.executable, "-u", ROOT / "cli.py", *arguments, "--port", "0", "--json"]
        process = self._stack.enter_context(subprocess.Popen(line, stdout=subprocess.PIPE, text=True))
        self._stack.callback(process.terminate)
        reply = json.loads(process.stdout.readline())
        assert "url" in reply, reply
        self._address = reply["url"].removeprefix("http://")

    def _local(self, text):
        assert self._address or not _ADDRESS.search(text), "the page uses a service that it has not started"
        return _ADDRESS.sub(self._address or "", text)


def _in_process(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        return cli.main(arguments), out.getvalue(), err.getvalue()
