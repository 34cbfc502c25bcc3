import json
import math

import numpy as np
import pytest

from ecomobifog.cli import main
from ecomobifog.deploy.starter import EXAMPLES
from ecomobifog.tasks.loader import load_app
from ecomobifog.testbed.file import load_testbed


def test_the_hosts_become_nodes_with_tls_and_one_hosts_brokers_get_a_port_each(tmp_path):
    folder = tmp_path / 'my "$trial" é'
    hosts = ["--mobile=a@pi.example", "--phone=ssh://phone.example:8022", "--fog=b@box.example"]
    assert main(["init", str(folder), *hosts, "--fog=ssh://c@[2001:db8::1]:22", "--cloud=box.example"]) == 0
    testbed = load_testbed(folder / "testbed.toml")
    assert (testbed.name, testbed.stream.scheduling) == (folder.name, "dataflow")
    assert [(node.ssh, node.platform) for node in testbed.mobiles] == [
        ("a@pi.example", "systemd"),
        ("ssh://phone.example:8022", "termux"),
    ]
    assert {node.name: str(node.broker) for node in testbed.servers} == {
        "fog": "mqtts://box.example:8883",
        "fog2": "mqtts://[2001:db8::1]:8883",
        "cloud": "mqtts://box.example:8884",
    }


def test_the_starter_app_finds_the_tones_that_its_source_makes(tmp_path):
    main(["init", str(tmp_path)])
    assert load_app("app.py", tmp_path).run(frames=3, out=tmp_path) == 3
    for found in map(json.loads, (tmp_path / "tones.jsonl").read_text().splitlines()):
        random = np.random.default_rng(found["frame"])
        assert math.isclose(found["pitch_hz"], random.uniform(200, 2000), abs_tol=8)
        assert math.isclose(found["swell_hz"], random.uniform(2, 6), abs_tol=0.5)


def test_nothing_of_the_users_is_overwritten(tmp_path, capsys):
    (tmp_path / "app.py").write_text("mine")
    assert main(["init", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["written"] == [str(tmp_path / "testbed.toml")]
    (tmp_path / "testbed.toml").write_text("mine")
    assert main(["init", str(tmp_path)]) == main(["init", str(tmp_path / "app.py")]) == 2
    assert {path.read_text() for path in tmp_path.iterdir()} == {"mine"}


@pytest.mark.parametrize(
    ("flags", "fix"),
    [
        (["--mobile=pi"], "a --fog or a --cloud"),
        (["--fog=box"], "a --mobile or a --phone"),
        (["--mobile=pi", "--fog=box:2222"], "ssh://user@host:8022"),
        (["--mobile=-p", "--fog=box"], "user@host"),
        (["--mobile=pi", "--fog=a b"], "user@host"),
        (["--mobile=pi", "--example=two-fogs"], "its own hosts"),
    ],
)
def test_bad_hosts_are_refused_with_the_fix(tmp_path, capsys, flags, fix):
    assert main(["init", str(tmp_path), *flags]) == 2
    assert fix in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("example", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_each_worked_example_makes_bundles(tmp_path, example):
    assert main(["init", str(tmp_path), "--example", example]) == 0
    testbed = load_testbed(tmp_path / "testbed.toml")
    testbed.security.credentials.mkdir()
    for node in testbed.nodes.values():
        if node.username:
            (testbed.security.credentials / f"{node.name}.password").write_text("secret")
    assert main(["deploy", str(testbed.path)]) == 0
    assert {path.parent.name for path in tmp_path.glob("bundles/*/install.sh")} == set(testbed.nodes)


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("192.0.2.7", "ssh://192.0.2.7:8022"),
        ("me@[2001:db8::7]", "ssh://me@[2001:db8::7]:8022"),
        ("ssh://192.0.2.7:2222", "ssh://192.0.2.7:2222"),
        ("my-alias", "my-alias"),
    ],
)
def test_a_phones_address_gets_the_port_on_which_termux_listens(tmp_path, given, written):
    assert main(["init", str(tmp_path), f"--phone={given}", "--fog=me@fog.example"]) == 0
    assert load_testbed(tmp_path / "testbed.toml").node("phone").ssh == written
