"""The installer's step for dependencies, with the real pip, on stand-ins for a Pi's packages."""

import os
import subprocess
import sys
import tarfile
import zipfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from waiting import ROOT

# A build that needs nothing, notes where it ran, and fails.
BACKEND = """
import os
def build_wheel(*_, **__):
    open({note!r}, "w").write(os.getcwd())
    raise SystemExit(1)
def prepare_metadata_for_build_wheel(folder, *_, **__):
    os.mkdir(folder + "/{name}-9.0.dist-info")
    open(folder + "/{name}-9.0.dist-info/METADATA", "w").write({metadata!r})
    return "{name}-9.0.dist-info"
"""


def metadata(version, name="numpy"):
    return f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"


@pytest.fixture
def install(tmp_path):
    venv = tmp_path / "venv"
    (tmp_path / "bundle/wheels").mkdir(parents=True)
    # Only the system's own Python sees these, as pip sees past them once it has installed its own.
    python, system = tmp_path / "python", tmp_path / "system"
    python.write_text(f'#!/bin/sh\n[ "$1" = -m ] || export PYTHONPATH={system}\nexec {sys.executable} "$@"\n')
    python.chmod(0o755)
    # Made here, with our own pip, to save the seconds that installing another takes.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    next(venv.glob("lib/*/site-packages")).joinpath("pip").symlink_to(Path(find_spec("pip").origin).parent)
    (venv / "made-by").write_text(f"{sys.version_info[:2]}\n")

    def install(requirement):
        (tmp_path / "bundle/requirements.txt").write_text(f"{requirement}\n")
        script = ['. "$0"; install_dependencies "$1"', ROOT / "systemd/common.sh", python]
        env = os.environ | {"home": str(tmp_path), "bundle": str(tmp_path / "bundle")}
        return subprocess.run(["sh", "-euc", *script], env=env, capture_output=True, text=True)

    return install


def test_numpy_stays_at_the_major_version_that_the_pis_camera_was_built_for(tmp_path, install):
    for version in ("1.26.99", "2.0.0"):
        with zipfile.ZipFile(tmp_path / f"bundle/wheels/numpy-{version}-py3-none-any.whl", "w") as wheel:
            files = {"METADATA": metadata(version), "WHEEL": "Wheel-Version: 1.0\n", "RECORD": ""}
            for name, text in files.items():
                wheel.writestr(f"numpy-{version}.dist-info/{name}", text)
    (tmp_path / "system/numpy-1.24.2.dist-info").mkdir(parents=True)
    (tmp_path / "system/numpy-1.24.2.dist-info/METADATA").write_text(metadata("1.24.2"))

    def installed():
        install("numpy>=1.26").check_returncode()
        return [found.name for found in tmp_path.glob("venv/lib/*/site-packages/numpy-*")]

    assert installed() == ["numpy-2.0.0.dist-info"]
    (tmp_path / "system/picamera2.py").touch()
    assert installed() == ["numpy-1.26.99.dist-info"]


def offer_source(tmp_path, name):
    (source := tmp_path / f"{name}-9.0").mkdir()
    system = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    (source / "pyproject.toml").write_text(system)
    note = tmp_path / "built-in"
    (source / "backend.py").write_text(
        BACKEND.format(name=name, note=str(note), metadata=metadata("9.0", name))
    )
    with tarfile.open(tmp_path / f"bundle/wheels/{source.name}.tar.gz", "w:gz") as archive:
        archive.add(source, source.name)
    return note


def test_numpy_is_never_compiled(tmp_path, install):
    note = offer_source(tmp_path, "numpy")
    done = install("numpy")
    assert (done.returncode, "piwheels" in done.stderr, note.exists()) == (1, True, False)


def test_another_package_is_named_while_it_builds_and_not_in_the_temporary_folder(tmp_path, install):
    note = offer_source(tmp_path, "gpio")
    assert "Building wheel for gpio (pyproject.toml): started" in install("gpio").stdout
    assert Path(note.read_text()).is_relative_to(tmp_path / "venv")
