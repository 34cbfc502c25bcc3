"""Apps that span modules and packages. Each runs in a process of its own, since imports last."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version

import pytest

from ecomobifog.tasks.graph import Graph, code_differences
from ecomobifog.tasks.project.libraries import library_versions

LOAD = """
import json, pathlib, sys
from ecomobifog.tasks.loader import load_app
app = load_app(sys.argv[1], pathlib.Path())
"""
DESCRIBE = LOAD + "import dataclasses; print(json.dumps(dataclasses.asdict(app.graph())))"
RUN = LOAD + "app.run()"
HEAD = """
from dataclasses import dataclass
from ecomobifog.tasks import App
app = App("mine")
@app.source
def frame(): return [3]
"""
TAIL = """
@app.sink
def show(work): print(work)
if __name__ == "__main__":
    app.run()
"""
WORK = "@app.task\ndef work(frame): return frame\n"


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())
    return folder


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd="/", check=False)
    return done.stdout.strip() if done.returncode == 0 else done.stderr


def graph_of(file):
    return Graph(**json.loads(python("-c", DESCRIBE, file)))


def test_nodes_list_the_same_modules_and_name_the_one_that_differs(tmp_path):
    imports = """
import os, sys, importlib, msgpack, settings
sys.path += [os.path.join(os.path.dirname(__file__), it) for it in ("vendor", "env/site-packages", "venv/x")]
import vendored, installed, in_venv
def never_called():
    from lib.util import helper
    import cv2, absent_library
    importlib.import_module("plugin")
"""
    files = {
        "app.py": imports + HEAD + WORK + TAIL,
        "settings.py": "GAIN = 1\nLIMIT = 2\n",
        "lib/util.py": "from . import deep\nimport PIL.Image",
        "lib/deep.py": "not Python (",
        "venv/pyvenv.cfg": "",
    }
    others = [
        "plugin.py",
        "unused.py",
        "vendor/vendored.py",
        "env/site-packages/installed.py",
        "venv/x/in_venv.py",
    ]
    files |= dict.fromkeys(others, "")
    ours = graph_of(put(tmp_path / "a", files) / "app.py")
    assert list(ours.modules) == [
        "lib/deep.py",
        "lib/util.py",
        "plugin.py",
        "settings.py",
        "vendor/vendored.py",
    ]
    assert ours.libraries == {name: version(name) for name in ("msgpack", "opencv-python-headless", "pillow")}
    assert not ours.features

    files |= {"settings.py": "\ufeffGAIN = 1\r\nLIMIT = 2\r\n", "plugin.py": "import unused"}
    theirs = graph_of(put(tmp_path / "b", files) / "app.py")
    assert theirs.fingerprint == ours.fingerprint
    differences = code_differences(ours, replace(theirs, libraries={"msgpack": "0.1", "picamera2": "1"}))
    assert differences == (("plugin.py", "unused.py"), {"msgpack": (version("msgpack"), "0.1")})


def test_a_library_with_no_list_of_its_top_level_names_is_found(tmp_path, monkeypatch):
    files = {
        "oddly_named/__init__.py": "",
        "Some_Dist-1.2+cpu.dist-info/RECORD": "oddly_named/__init__.py,,\n",
    }
    monkeypatch.syspath_prepend(put(tmp_path, files))
    assert library_versions(["oddly_named"]) == {"some-dist": "1.2+cpu"}


@pytest.mark.parametrize("init", ["", "from .main import app"])
def test_an_app_in_a_package_uses_it_and_is_run_once(tmp_path, init):
    work = """
print("loaded")
from ..shapes import Box
import birds.shapes, neighbour
@app.task
def work(frame) -> list[Box]: return [birds.shapes.Box(frame)]
"""
    files = {
        "birds/__init__.py": "",
        "birds/shapes.py": "import typing\nclass Box(typing.NamedTuple): side: int",
        "birds/trap/__init__.py": init,
        "birds/trap/neighbour.py": "",
        "birds/trap/main.py": HEAD + work + TAIL,
    }
    file = put(tmp_path, files) / "birds/trap/main.py"
    assert python("-c", RUN, file) == "loaded\n[Box(side=3)]"
    graph = json.loads(python("-c", DESCRIBE, file).removeprefix("loaded"))
    assert list(graph["modules"]) == ["../shapes.py", *(["__init__.py"] if init else []), "neighbour.py"]
    assert graph["features"] == ["own-types"]


def test_the_file_that_is_named_counts_when_another_makes_the_app(tmp_path):
    entry = "import ecomobifog.tasks as emf\nfrom lib.core import app\nQUIET = emf.SKIP\n" + WORK + TAIL
    graph = graph_of(put(tmp_path, {"lib/core.py": HEAD, "main.py": entry}) / "main.py")
    assert (list(graph.modules), graph.features) == (["../main.py"], ["skip"])


def test_a_type_has_the_same_bytes_in_a_script_and_in_a_loaded_file_elsewhere(tmp_path):
    text = """
from shapes import Side
from ecomobifog.tasks.runner import Runner
@dataclass
class Box: side: Side
@app.source
def frame(): return [Box(Side.LEFT)]
@app.sink
def show(frame): ...
print(next(Runner(app).open_source(None, None)))
"""
    text, shapes = HEAD.partition("@app")[0] + text, "import enum\nSide = enum.Enum('Side', 'LEFT')"
    put(tmp_path, {"a/one.py": text, "a/shapes.py": shapes, "b/two.py": text, "b/shapes.py": shapes})
    as_script = python(tmp_path / "a/one.py")
    assert "shapes.py:Side" in as_script
    assert python("-c", LOAD, tmp_path / "b/two.py") == as_script


def test_a_type_that_a_receiver_would_have_to_import_is_refused_in_one_process_too(tmp_path):
    work = "@app.task\ndef work(frame):\n    from late import Side\n    return Side.LEFT\n"
    put(tmp_path, {"app.py": HEAD + work + TAIL, "late.py": "import enum\nSide = enum.Enum('Side', 'LEFT')"})
    assert "task 'work' cannot be sent: value is of type Side; define it" in python(
        "-c", RUN, tmp_path / "app.py"
    )


POOLS = """
import json, multiprocessing
from concurrent.futures import ProcessPoolExecutor
@dataclass
class Box: side: int
def grow(box): return Box(json.loads(str(box.side + 1)))
@app.task
def work(frame):
    box = Box(frame)
    for method in ("fork", "spawn", "forkserver"):
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
            box = pool.submit(grow, box).result()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(grow, [box]).get(60)
"""


@pytest.mark.parametrize("file", ["mine.py", "my apps é v1.2/json.py", "birds/main.py", "json/main.py"])
def test_process_pools_reach_the_functions_and_classes_of_the_apps_file(tmp_path, file):
    packaged = file.endswith("main.py")
    put(tmp_path, {file: "from . import GAIN\n" * packaged + HEAD + POOLS + TAIL})
    if packaged:
        (tmp_path / file).with_name("__init__.py").write_text("GAIN = 1")
    assert python("-c", RUN, tmp_path / file) == "Box(side=7)"


@pytest.mark.parametrize("name", ["app.py", "package/app.py"])
def test_an_app_is_the_same_however_its_path_is_spelled(tmp_path, name):
    helper = "def work(frame): return frame\n"
    text = HEAD + "from helper import work\napp.task(work)\n" + TAIL
    put(
        tmp_path,
        {name: text, name.replace("app", "helper"): helper, "package/__init__.py": "", "other/x": ""},
    )
    (tmp_path / "link").symlink_to(tmp_path)
    plain = graph_of(tmp_path / name)
    assert list(plain.modules) == ["helper.py"]
    for folder in ("other/..", "link", "link/other/.."):
        assert graph_of(tmp_path / folder / name) == plain, folder
