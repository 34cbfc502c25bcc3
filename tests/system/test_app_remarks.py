"""What the mobile's user is told about the app on each node."""

import json
import shutil

from commands import ecomobifog
from rig import Run, lab_of, write_testbed

HEAD = """
import ctypes, os, pathlib, sys, time
from ecomobifog.tasks import App
app = App("x")
HERE, ON_FOG = pathlib.Path(__file__).parent, "node=fog" in sys.argv
@app.sink
def show(work): pass
"""
THREE = "@app.source\ndef n(): return range(3)\n"
# The wait for servers is shortened, so that the test need not last as long.
IMPATIENT = """
if "run" in sys.argv:
    from ecomobifog.agent.mobile import controller
    controller.WAIT_FOR_SERVERS_S = 0
@app.resource
def model():
    while ON_FOG and not (HERE / "loaded").exists(): time.sleep(0.01)
"""


def write_app(folder, body, servers=("fog",), **changes):
    (folder / "app.py").write_text(HEAD + body)
    return write_testbed(folder, "app.py", servers, **changes)


def test_a_server_s_prints_show_once_in_the_lab_marked_and_inert(tmp_path):
    body = """
@app.task(on="fog")
def work(n):
    if n == 4:
        print("from python \\x1b[2J")
        ctypes.CDLL(None).puts(b"from c")
        os.system("echo from a child >&2")
@app.source
def n(): return range(5)
"""
    said = ecomobifog("lab", write_app(tmp_path, body)).stderr
    for text in ("from python ?[2J", "from c\n", "from a child"):
        assert (said.count(text), said.count(f"[fog] {text}")) == (1, 1), said


def test_the_stream_starts_without_a_loading_server_and_takes_it_when_it_is_ready(tmp_path):
    body = "@app.source(fps=20)\ndef n(): return range(10**6)\n@app.task\ndef work(n, model): pass\n"
    with lab_of(write_app(tmp_path, IMPATIENT + body)) as lab:
        run = Run(lab, tmp_path / "out")
        run.wait(lambda: "fog is loading resource 'model'" in run.log, "progress")
        run.wait_frames()
        (tmp_path / "loaded").touch()
        run.wait(lambda: "fog" in {event["node"] for event in run.events("node-profiled")}, "the fog")
        assert not run.events("server-lost")
        run.stop()


def test_a_model_that_passes_the_limit_on_the_mobile_ends_the_run_by_name(tmp_path):
    body = "@app.resource\ndef model(): time.sleep(600)\n@app.task\ndef work(n, model): pass\n"
    done = ecomobifog("run", write_app(tmp_path, THREE + body, [], stream={"load_timeout": "3 s"}))
    assert done.returncode == 2
    assert "mobile is loading resource 'model'" in done.stderr
    assert "resource 'model' was still loading after 3 s" in done.stderr
    assert "internal error" not in done.stderr


def test_a_differing_module_is_refused_and_a_differing_library_is_a_warning(tmp_path):
    own, theirs, site = (tmp_path / name for name in ("own", "theirs", "site"))
    own.mkdir()
    (own / "settings.py").write_text("LIMIT = 1\n")
    testbed = write_app(own, THREE + "import settings, msgpack\n@app.task\ndef work(n): pass\n")
    shutil.copytree(own, theirs)
    record = site / "msgpack-0.0.1.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: msgpack\nVersion: 0.0.1\n")
    (record / "top_level.txt").write_text("msgpack\n")
    (record / "RECORD").write_text("msgpack/__init__.py,,\n")
    with lab_of(testbed) as lab:
        lab.testbed.path.write_text(lab.testbed.path.read_text().replace(str(own), str(theirs)))
        same = Run(lab, tmp_path / "same", env={"PYTHONPATH": str(site)})
        assert same.result()["nodes"]["fog"]["trouble"] is None
        [warning] = same.events("library-differs")
        assert (warning["node"], warning["library"], warning["mobile_version"]) == ("fog", "msgpack", "0.0.1")
        (theirs / "settings.py").write_text("LIMIT = 2\n")
        trouble = Run(lab, tmp_path / "stale").result()["nodes"]["fog"]["trouble"]
        assert "differs from the mobile's in settings.py" in trouble


def test_what_the_source_passed_over_reaches_both_summaries(tmp_path):
    body = """
from ecomobifog.tasks.sources.omissions import OmissionReporter
@app.source
def n():
    yield 1
    OmissionReporter()("bad_frame", "frame 2 is damaged", 2)
@app.task
def work(n): pass
"""
    testbed = write_app(tmp_path, body, [])
    for out, flags in ((tmp_path / "agents", []), (tmp_path / "local", ["--local"])):
        done = ecomobifog("run", testbed, f"--out={out}", *flags)
        assert "The source skipped: unreadable frames (2)." in done.stdout
        assert json.loads((out / "run.json").read_text())["passed_over"] == [
            {"kind": "bad_frame", "count": 2, "example": "frame 2 is damaged"}
        ]
    assert "unreadable frames (2)" in ecomobifog("report", tmp_path / "agents").stdout
