"""The product as it is installed, from a wheel and as an editable install, beside modules of the user's."""

import configparser
import contextlib
import os
import subprocess
import sysconfig
import venv
import zipfile
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parents[1]
NNET = str(ROOT / "examples" / "thermostat.nnet")
NAMES = ("cli", "reach", "partition", "systems", "cellreach")
DEPENDENCIES = ("typer", "numpy", "msgpack", "lazy_loader", "json", "dataclasses", "msvcrt", "h5py")

pytestmark = pytest.mark.skipif(os.name != "posix", reason="lays out an environment as POSIX does")


class Installed(NamedTuple):
    python: Path
    command: Path
    packages: Path

    def run(self, *words, cwd, path=""):
        environment = os.environ | {"PYTHONPATH": path}
        return subprocess.run([self.python, *words], cwd=cwd, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module", params=["build_wheel", "build_editable"])
def installed(request, tmp_path_factory):
    """An environment of its own, which borrows the dependencies of this one."""
    backend = pytest.importorskip("hatchling.build")
    home = tmp_path_factory.mktemp("installed")
    venv.create(home, symlinks=True)
    (packages,) = home.glob("lib/*/site-packages")
    with contextlib.chdir(ROOT), zipfile.ZipFile(home / getattr(backend, request.param)(home)) as wheel:
        wheel.extractall(packages)
    (packages / "zz.pth").write_text(sysconfig.get_path("purelib"))
    points = configparser.ConfigParser()
    points.read(packages.glob("cellreach-*.dist-info/entry_points.txt"))
    module, function = points["console_scripts"]["cellreach"].split(":")
    (command := home / "bin" / "cellreach").write_text(
        f"import sys\nfrom {module} import {function}\nsys.exit({function}())\n"
    )
    return Installed(home / "bin" / "python", command, packages)


def plant(folder, names):
    folder.mkdir(exist_ok=True)
    for name in names:
        (folder / f"{name}.py").write_text("import os\nos._exit(0)\n")
    return str(folder)


def test_no_module_of_the_users_replaces_a_part_of_the_command(installed, tmp_path):
    plant(tmp_path, NAMES + DEPENDENCIES)
    listed = plant(tmp_path / "listed", NAMES + DEPENDENCIES)
    vendored = plant(tmp_path / "vendored", (*NAMES, "numpy"))
    (tmp_path / "vendored" / "other-1.dist-info").mkdir()
    library = sysconfig.get_path("stdlib")
    path = os.pathsep.join(["", listed, vendored, library, str(installed.packages), str(ROOT)])
    # Another project's editable install, and a module beside the script.
    (installed.packages / "_a.pth").write_text(plant(tmp_path / "project", NAMES[:4]))
    plant(installed.command.parent, ["typer"])
    try:
        done = installed.run(installed.command, "network", "eval", NNET, "--at=1", cwd=tmp_path, path=path)
    finally:
        (installed.packages / "_a.pth").unlink()
        (installed.command.parent / "typer.py").unlink()
    assert done.returncode == 2 and "takes 2 inputs" in done.stderr


def test_a_broken_install_is_a_fault_and_no_verdict(installed, tmp_path):
    name = "cli.py" if (installed.packages / "cli.py").exists() else "typer.py"
    file = installed.packages / name
    before = file.read_bytes() if file.exists() else None
    file.write_text("def main():\n    return 0\nraise SystemExit(0)\n" if before is None else "main = int\n")
    try:
        done = installed.run(installed.command, "--version", cwd=tmp_path)
    finally:
        file.unlink() if before is None else file.write_bytes(before)
    assert done.returncode == 70 and "cellreach cannot start" in done.stderr


def test_it_imports_with_its_types_and_the_first_releases_ways_in_still_work(installed, tmp_path):
    script = """
import cellreach, cli, pathlib, runpy, sys
assert "mountain-car" in cellreach.built_in_problems() and cellreach.check and "numba" not in sys.modules
assert all(pathlib.Path(cellreach.__file__).with_name(name).exists() for name in ("py.typed", "__init__.pyi"))
assert callable(cli.main)
runpy.run_module("cli", run_name="__main__")
"""
    done = installed.run("-c", script, "--version", cwd=tmp_path)
    assert done.stdout.startswith("cellreach 0."), done.stderr
    plant(tmp_path, ["systems"])
    assert "systems.py hides cellreach's" in installed.run("-c", "import cellreach", cwd=tmp_path).stderr
