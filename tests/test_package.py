import ast
import io
import shutil
import subprocess
import sys
import zipfile
from collections import Counter

import pytest
from commands import ecomobifog
from waiting import ROOT

from ecomobifog.cli import COMMANDS
from ecomobifog.deploy.wheel import pack_wheel

SHIPPED = (
    "agent",
    "cli",
    "common",
    "deploy",
    "lab",
    "policy",
    "results",
    "simulator",
    "solver",
    "tables",
    "tasks",
    "testbed",
    "trial",
    "watch",
    "edge-config",
    "systemd",
)


def test_both_wheels_hold_every_shipped_file_under_one_name(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "demo-out*")
    )
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True, cwd=tmp_path)
    files = [path for folder in SHIPPED for path in (source / folder).rglob("*") if path.is_file()]
    files += [source / name for name in ("__init__.py", "__main__.py", "py.typed")]
    for archive in (next(tmp_path.glob("*.whl")), io.BytesIO(pack_wheel())):
        with zipfile.ZipFile(archive) as wheel:
            packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
        assert packed == {f"ecomobifog/{path.relative_to(source)}" for path in files}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_explains_itself_and_has_json(command):
    done = ecomobifog(command, "--help")
    assert (done.returncode, "--json" in done.stdout) == (0, True), done.stderr


def test_an_agent_imports_no_heavy_library():
    modules = "ecomobifog.cli.commands.agent, ecomobifog.results.schema.status"
    heavy = {"numpy", "ecomobifog.tables", "pyroute2", "amqtt", "cattrs", "rich"}
    code = f"import sys, {modules}; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split() == []


def test_an_agent_does_without_an_http_client_but_an_app_can_have_one():
    code = (
        "import sys, ecomobifog.cli.commands.run; print('http.client' in sys.modules); "
        "import urllib.request; print(urllib.request.pathname2url('a b'))"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split() == [
        "False",
        "a%20b",
    ]


def test_no_two_classes_share_a_name():
    files = [path for folder in SHIPPED for path in (ROOT / folder).rglob("*.py")]
    classes = [
        node for path in files for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.ClassDef)
    ]
    assert [name for name, count in Counter(node.name for node in classes).items() if count > 1] == []
