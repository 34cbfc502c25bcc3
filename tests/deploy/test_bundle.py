"""What each host's bundle holds, and what it must not."""

import io
import os
import shutil
import subprocess
import sys
import zipfile

import onnx
import pytest
from secured import write_testbed
from waiting import ROOT

from ecomobifog.common.errors import InputError
from ecomobifog.deploy import check_apps, payload, wheel
from ecomobifog.deploy.bundle import Bundler
from ecomobifog.deploy.issuing import plan_credentials
from ecomobifog.tasks.loader import load_app
from ecomobifog.testbed.file import load_testbed


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def bundles(testbed, **options):
    bundler = Bundler(testbed, testbed.path.parent / "out", **options)
    plan_credentials(testbed).apply()
    return {name: bundler.write(node) for name, node in testbed.nodes.items()}


def listed(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_each_secret_is_in_its_own_hosts_bundle_only_and_the_cas_key_in_none(tmp_path):
    plug = {"kind": "shelly", "broker": "mqtt://plugs.example", "topic": "t", "password_file": "plug.txt"}
    own = {"kind": "meters/mine.py:Mine", "token": "rover's token"}
    testbed = write_testbed(tmp_path, apps=["app.py"], nodes={"pi": {"meter": plug}, "rover": {"meter": own}})
    put(tmp_path, {"app.py": "", "plug.txt": "plug's secret", "meters/mine.py": "# mine"})
    bundles(testbed)
    folder = testbed.security.credentials
    (tmp_path / "link").symlink_to(folder)
    (tmp_path / "backup.pem").write_bytes((folder / "ca.key").read_bytes())
    made = bundles(testbed)  # by now, the app's folder holds the credentials and every bundle

    def holders(secret):
        return [n for n, top in made.items() if any(secret in (top / f).read_bytes() for f in listed(top))]

    keys = {path.name: holders(path.read_bytes()) for path in folder.glob("*.key")}
    assert keys == {
        "ca.key": [],
        "pi.key": ["pi"],
        "rover.key": ["rover"],
        "fog.key": ["fog"],
        "fog.broker.key": ["fog"],
    }
    assert (holders(b"plug's secret"), holders(b"rover's token")) == (["pi"], ["rover"])
    assert not any(
        (top / name).stat().st_mode & 0o077 for top in made.values() for name in [".", *listed(top)]
    )
    pi, rover = (load_testbed(made[name] / "testbed.toml").node(name).meter for name in ("pi", "rover"))
    assert (made["pi"] / pi["password_file"]).read_text() == "plug's secret"
    assert (made["rover"] / rover["kind"].removesuffix(":Mine")).read_text() == "# mine"


def test_the_app_is_deployed_with_its_folder_and_the_input_goes_only_to_mobiles(tmp_path):
    wanted = {"app.py": "", "lib/util.py": "", "data/frames.csv": "", "requirements.txt": "pillow\r\n"}
    junk = [
        ".git/config",
        "__pycache__/x.pyc",
        "env/pyvenv.cfg",
        "run/frames.csv",
        "run/run.json",
        "photos/1.jpg",
    ]
    put(tmp_path, wanted | dict.fromkeys(junk, ""))
    (tmp_path / "lib/loop").symlink_to(tmp_path)
    made = bundles(write_testbed(tmp_path, apps=["app.py:app"], stream={"input": "photos"}))
    assert listed(made["fog"] / "app") == listed(made["pi"] / "app") == {*wanted, "testbed.toml"}
    assert not (made["fog"] / "input").exists()
    there = load_testbed(made["pi"] / "testbed.toml")
    assert (there.app_folder, there.stream.input) == (made["pi"] / "app", str(made["pi"] / "input/photos"))
    beside_the_app = load_testbed(made["pi"] / "app/testbed.toml")
    assert beside_the_app.security.credentials.resolve() == made["pi"] / "credentials"
    assert listed(made["pi"] / "input") == {"photos/1.jpg"}
    assert (made["fog"] / "requirements.txt").read_text().endswith("\npillow\n")


def test_an_app_in_a_package_arrives_with_the_same_modules_or_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    app = """
from ecomobifog.tasks import App
app = App("birds")
@app.source
def frame():
    from birds.lib import util
@app.sink
def show(frame): ...
"""
    put(tmp_path, {"birds/__init__.py": "SIZE = 1", "birds/main.py": app, "birds/lib/util.py": ""})
    with pytest.raises(InputError, match=r"needs its package 'birds'.*set app_folder.*'birds/main.py'"):
        bundles(write_testbed(tmp_path / "birds", apps=["main.py"]))
    made = bundles(write_testbed(tmp_path, apps=["birds/main.py"]))
    there, here = (load_app("birds/main.py", base).graph() for base in (made["fog"] / "app", tmp_path))
    assert there == here
    assert list(there.modules) == ["__init__.py", "lib/util.py"]


def test_a_phone_is_asked_to_compile_nothing_and_a_picture_app_brings_opencv(tmp_path):
    testbed = write_testbed(tmp_path, apps=["objects"], nodes={"rover": {"platform": "termux"}})
    needs = {name: (top / "requirements.txt").read_text() for name, top in bundles(testbed).items()}
    assert "aiomqtt>=" in needs["rover"]
    assert all("paho-mqtt>=" in text for text in needs.values())
    assert not any(name in needs["rover"] for name in ("numpy", "msgpack", "uvloop", "psutil", "opencv"))
    assert all(name in needs["pi"] for name in ("numpy", "pyroute2", "opencv"))


def test_a_bundle_changes_only_when_its_contents_do(tmp_path):
    put(tmp_path, {"app.py": "", "gone.py": ""})
    testbed = write_testbed(tmp_path, apps=["app.py"])
    first, again = ((bundles(testbed)["fog"] / "node.env").read_text() for _ in range(2))
    (tmp_path / "gone.py").unlink()
    folder = bundles(testbed)["fog"]
    assert first == again != (folder / "node.env").read_text()
    assert listed(folder / "app") == {"app.py", "testbed.toml"}


@pytest.mark.parametrize("name", ["$(touch x) `touch y` \"'\\", "-rf", "../up", "%i; é", "ü" * 100])
def test_a_name_stays_text_in_the_scripts_and_is_escaped_in_paths_and_units(tmp_path, name):
    folder = bundles(write_testbed(tmp_path, mobiles=[name], name=name))[name]
    script = '. ./node.env; printf "%s\\n" "$NODE" "$TESTBED" "$INSTANCE"'
    assert subprocess.check_output(["sh", "-c", script], cwd=folder, text=True).splitlines() == [
        name,
        name,
        folder.name,
    ]
    assert folder.parent == tmp_path / "out"
    assert folder.name[0] not in ".-"
    assert all(c.isascii() and (c.isalnum() or c in "._-") for c in folder.name)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"apps": ["missing.py"]}, "'missing.py' is not among"),
        ({"apps": ["../app.py"]}, "set app_folder"),
        ({"apps": ["app.py"]}, r"largest file is big\.bin"),
        ({"mobiles": ["Fog"]}, "names that are too similar"),
        ({"mobiles": ["ca"]}, "rename it"),
        ({"mobiles": ["mine"]}, "is not a bundle"),
        ({"security": {"ca": "absent.pem"}}, r"absent\.pem is missing"),
        ({"url": "mqtt://fog.example"}, "allow_plaintext"),
        (
            {"url": "mqtts://a.example", "nodes": {"b": {"tier": "fog", "broker": "mqtts://a.example"}}},
            "both start",
        ),
        (
            {"url": "mqtts://a.example", "fog": {"meter": {"kind": "shelly", "broker": "mqtts://a.example"}}},
            "another broker",
        ),
    ],
)
def test_what_cannot_be_deployed_is_refused_before_anything_is_written(tmp_path, monkeypatch, options, cause):
    monkeypatch.setattr(payload, "MOST_APP_BYTES", 1000)
    put(tmp_path, {"app.py": "", "big.bin": "x" * 1001, "out/mine/thesis.tex": ""})
    testbed = write_testbed(tmp_path, **options)
    before = listed(tmp_path)
    with pytest.raises(InputError, match=cause):
        bundles(testbed)
    assert listed(tmp_path) == before


def test_pip_installs_the_wheel_and_that_copy_packs_the_same_wheel_again(tmp_path):
    packed, site = tmp_path / wheel.NAME, tmp_path / "site"
    packed.write_bytes(wheel.pack_wheel())
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", site, packed], check=True, capture_output=True)
    again = "from ecomobifog.deploy import wheel as w; open('again', 'wb').write(w.pack_wheel()); print(w)"
    said = subprocess.check_output([sys.executable, "-c", again], cwd=tmp_path, env={"PYTHONPATH": site})
    assert bytes(site) in said
    assert (tmp_path / "again").read_bytes() == packed.read_bytes()
    assert (site / "bin/ecomobifog").exists()
    names = set(zipfile.ZipFile(packed).namelist())
    packages = {f"ecomobifog/{path.relative_to(ROOT)}" for path in ROOT.glob("[!.]*/__init__.py")}
    assert packages | {"ecomobifog/systemd/termux/install.sh"} <= names
    assert not any("/tests/" in name for name in names)


def test_the_wheel_leaves_out_a_trial_s_output_in_the_checkout(tmp_path, monkeypatch):
    clean = wheel.pack_wheel()
    with zipfile.ZipFile(io.BytesIO(clean)) as archive:
        archive.extractall(tmp_path)
    checkout = tmp_path / "ecomobifog"
    shutil.copy(ROOT / "pyproject.toml", checkout)
    shutil.copy(ROOT / "LICENSE", checkout)
    output = ("mine/manifest.json", "mine/checks/1/run.log", "mine/from_a_sink.py", "notes.txt")
    put(checkout / "results", dict.fromkeys(output, "private"))
    monkeypatch.setattr(wheel, "_ROOT", checkout)
    monkeypatch.setattr(wheel, "_PROJECT_FILE", checkout / "pyproject.toml")
    assert wheel.pack_wheel() == clean


def test_an_app_with_a_network_gets_its_model_and_onnx_runtime(tmp_path):
    put(tmp_path, {"app.py": "# app.onnx() comes later", "models/net.onnx": "", "models/net.onnx.data": ""})
    testbed = write_testbed(tmp_path, apps=["app.py"])
    assert "onnx" not in (bundles(testbed)["fog"] / "requirements.txt").read_text()
    put(tmp_path, {"app.py": 'app.onnx("logits", "models/net.onnx", input="pixels")'})
    made = bundles(testbed)
    for node in ("pi", "fog"):
        assert "\nonnxruntime>=" in (made[node] / "requirements.txt").read_text()
        assert listed(made[node] / "app/models") == {"net.onnx", "net.onnx.data"}


@pytest.mark.parametrize(
    ("own", "left_out"),
    [
        ("onnxruntime-gpu==1.22", ["onnxruntime"]),
        (
            "./onnxruntime_gpu-1.2-cp311-cp311-linux_aarch64.whl\nOpenCV_contrib_python",
            ["onnxruntime", "opencv"],
        ),
        ("opencv-python>=4", ["opencv"]),
        ("onnxruntime-extensions  # not onnxruntime-gpu\n# opencv-python", []),
    ],
)
def test_no_library_is_installed_over_the_users_own_build_of_it(tmp_path, own, left_out):
    put(tmp_path, {"app.py": "app.onnx()", "requirements.txt": own})
    made = bundles(write_testbed(tmp_path, apps=["app.py", "objects"]))
    text = (made["fog"] / "requirements.txt").read_text()
    ours = {"onnx": "\nonnx>=", "onnxruntime": "\nonnxruntime>=", "opencv": "\nopencv-python-headless>="}
    assert [name for name, line in ours.items() if line not in text] == left_out
    assert text.endswith(f"{own}\n")


NETWORK_APP = """
from ecomobifog.tasks import App
app = App("net")
@app.source
def frame(): yield [[1.0, -2.0]]
app.onnx("result", "net.onnx", input="frame")
@app.sink
def show(result): print(result, app.graph().fingerprint)
"""


@pytest.mark.slow
def test_a_phone_gets_its_network_already_cut_and_runs_it_without_onnx(tmp_path):
    put(tmp_path, {"app.py": NETWORK_APP})
    testbed = write_testbed(tmp_path, apps=["app.py"], nodes={"rover": {"platform": "termux"}})
    assert "there is no file" in " ".join(Bundler(testbed, tmp_path / "out").notes())
    graph = "m (float[1, 2] x) => (float[1, 2] y) { a = Mul (x, w)  y = Relu (a) }"
    model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> {graph}')
    model.graph.initializer.append(onnx.helper.make_tensor("w", 1, [2], b"\0\0\x40\x40" * 2, raw=True))
    onnx.save(model, tmp_path / "net.onnx", save_as_external_data=True, size_threshold=0)
    made = bundles(testbed)
    assert not (made["fog"] / "networks").exists()
    script = "import sys, runpy; sys.modules['onnx'] = None; runpy.run_path('app/app.py')['app'].run()"
    state = os.environ | {"ECOMOBIFOG_STATE": str(made["rover"])}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=made["rover"], env=state, text=True)
    assert printed == f"[[3. 0.]] {load_app('app.py', made['fog'] / 'app').graph().fingerprint}\n"


def test_a_cameras_password_goes_to_mobiles_alone(tmp_path):
    made = bundles(write_testbed(tmp_path, stream={"input": "rtsp://ann:s3cret@127.0.0.1/live"}))
    assert ["s3cret" in (made[node] / "testbed.toml").read_text() for node in ("pi", "fog")] == [True, False]


POLICY = """
from ecomobifog.policy import Policy, Route

class Home(Policy):
    def route(self, frame, testbed):
        return Route(dict.fromkeys(testbed.tasks, testbed.mobile))
"""


def test_a_policy_is_sent_even_with_a_bundled_app_and_is_loaded_on_mobiles_alone(tmp_path, capsys):
    testbed = write_testbed(tmp_path, apps=["sound"], stream={"strategy": "rules/mine.py:Home"})
    with pytest.raises(InputError, match=r"the policy 'rules/mine\.py' is not among the files"):
        bundles(testbed)
    put(tmp_path, {"rules/mine.py": POLICY})
    assert check_apps.main(str(bundles(testbed)["pi"] / "testbed.toml")) == 0
    put(tmp_path, {"rules/mine.py": "import no_such_library"})
    assert any("no_such_library" in note for note in Bundler(testbed, tmp_path / "out").notes())
    made = bundles(testbed)
    assert [check_apps.main(str(made[node] / "testbed.toml")) for node in ("fog", "pi")] == [0, 1]
    assert "mine.py, line 1: ModuleNotFoundError" in capsys.readouterr().out
