"""The server on loopback, with this test in the nodes' place."""

import json
import select
import socket
import subprocess
import sys

import pytest
from commands import ecomobifog
from live_page import ask, fetch, hear, local_page, open_stream, state_of
from made_up_status import FOG, MOBILE, mobile, news, trial
from made_up_trial import write_files
from rig import write_testbed
from waiting import wait_for

from ecomobifog.agent.diagnostics.watcher import woken_mobile
from ecomobifog.cli import main
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import lock_path
from ecomobifog.results.schema.news import TrialNews
from ecomobifog.testbed.file import load_testbed
from ecomobifog.watch.access import WebAccess

TOKEN = "a-token-of-this-test"
PATHS = ("", "state", "stream", "metrics")
CUT = {"mobile": MOBILE, "server": FOG, "state": "off"}


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example:8765"},
        {"Host": "127.0.0.1.rebound.example"},
        {"Host": "rebound.example@localhost"},
        {"Host": "["},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "script"},
        {"Sec_Fetch_Site": "same-site", "Sec_Fetch_Dest": "iframe"},
    ],
)
def test_another_site_can_neither_read_nor_control(tmp_path, headers):
    with local_page(tmp_path) as page, hear(MOBILE, mobile(1)) as line:
        assert {fetch(page.url + path, **headers)[0] for path in PATHS} == {403}
        body = json.dumps(CUT).encode()
        assert fetch(f"{page.url}link", body, Content_Type="application/json", **headers)[0] == 403
        with pytest.raises(BlockingIOError):
            line.recv(100, socket.MSG_DONTWAIT)


def test_a_tunnel_and_a_link_on_another_site_reach_the_page(tmp_path):
    with local_page(tmp_path) as page:
        for host in ("localhost:9", "[::1]:9", "LOCALHOST"):
            assert fetch(page.url, Host=host, Origin=f"http://{host}")[0] == 200
        assert fetch(page.url, Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="document")[0] == 200


def test_a_control_reaches_its_mobile_and_a_bad_one_is_explained(tmp_path):
    with local_page(tmp_path) as page:
        assert ask(page.url, **CUT) == (400, f"{MOBILE} is not streaming; try again when it is")
        with hear(MOBILE, mobile(1)) as line:
            wait_for(lambda: state_of(page.url)["stream"], "the mobile")
            assert fetch(f"{page.url}link", json.dumps(CUT).encode(), Content_Type="text/plain")[0] == 415
            for change, words in (
                ({"server": "nowhere"}, "server"),
                ({"rate": "-1 Mbit/s"}, "rate"),
                ({"rate": float("nan")}, "rate"),
                ({"colour": "red"}, "unknown key"),
                ({"mobile": FOG}, "a mobile"),
                ({"mobile": None}, "send an object"),
            ):
                status, text = ask(page.url, **CUT | change)
                assert (status, words in text) == (400, True), text
            assert fetch(f"{page.url}link", b"[" * 2000, Content_Type="application/json")[0] == 400
            assert ask(page.url, **CUT)[0] == 204
            assert json.loads(line.recv(100)) == {"server": FOG, "state": "off"}


def test_without_controls_nothing_can_be_posted(tmp_path):
    with local_page(tmp_path, controls=False) as page:
        assert (ask(page.url, **CUT)[0], state_of(page.url)["controls"]) == (404, False)


def test_a_token_guards_every_path(tmp_path):
    with local_page(tmp_path, token=TOKEN) as page, hear(MOBILE, mobile(1)):
        for given in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Authorization": "Bearer é"}):
            answers = [fetch(page.url + path, **given) for path in PATHS]
            assert {(status, "onerror=" in text or "<i>bed" in text) for status, text in answers} == {
                (401, False)
            }
        assert ask(page.url, **CUT)[0] == 401
        assert fetch(f"{page.url}metrics", Authorization=f"Bearer {TOKEN}", Host="desk.example")[0] == 200


@pytest.mark.parametrize("address", ["0.0.0.0:80", "[::]:80", "192.0.2.1:0"])
def test_an_address_off_loopback_is_refused_without_a_good_token(tmp_path, address):
    """Reading the flags binds nothing."""
    with pytest.raises(InputError, match="needs a token"):
        WebAccess.read(address, None)
    (file := tmp_path / "token").write_text("short\n")
    with pytest.raises(InputError, match="16 to 1000"):
        WebAccess.read(address, file)
    file.write_text(f"{TOKEN}\n")
    assert WebAccess.read(address, file).token == TOKEN


@pytest.mark.parametrize("address", ["", "http", "65536", "-1", "desk.example:80", "٨٠"])
def test_a_bad_address_is_explained(address):
    with pytest.raises(InputError, match="write it like 8080"):
        WebAccess.read(address, None)


def test_a_port_in_use_stops_a_lab_before_it_starts(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = ecomobifog("lab", write_testbed(tmp_path, "sound"), f"--web={taken.getsockname()[1]}")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert "Address already in use; give --web another port" in done.stderr


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert main(["watch", str(write_testbed(tmp_path, "sound"))]) == 2
    assert 'needs aiohttp; run pip install ".[web]"' in capsys.readouterr().err


def test_no_command_imports_the_server_and_no_idle_agent_its_news():
    commands = ", ".join(f"ecomobifog.cli.commands.{name}" for name in ("agent", "run", "demo", "trial"))
    late = (
        "aiohttp",
        "prometheus_client",
        "ecomobifog.agent.mobile.shell.watching",
        "ecomobifog.agent.process.page_link",
    )
    code = f"import sys, {commands}; print(*set({late}) & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split() == []


def test_a_mobiles_host_is_known_by_its_lock_or_by_holding_only_its_key(tmp_path, capsys, monkeypatch):
    """Nothing dials the file's broker."""
    nodes = {"fog": {"broker": "mqtts://fog.example"}}
    testbed = load_testbed(write_testbed(tmp_path, "sound", ["fog"], nodes=nodes))
    assert woken_mobile(testbed) is None
    (keys := testbed.security.credentials).mkdir()
    (keys / "mobile.key").touch()
    assert woken_mobile(testbed) == "mobile"
    monkeypatch.setattr("ecomobifog.cli.commands.watch.Watcher", None)  # even if the guard were broken
    assert main(["watch", str(testbed.path), "--web=0"]) == 2
    assert "would keep awake; run it on another host" in capsys.readouterr().err
    (keys / "fog.key").touch()
    assert woken_mobile(testbed) is None
    lock_path(testbed.name, "mobile").parent.mkdir()
    lock_path(testbed.name, "mobile").touch()
    assert woken_mobile(testbed) == "mobile"
    assert woken_mobile(load_testbed(write_testbed(tmp_path, "sound", ["fog"]))) is None


def test_a_trial_on_real_devices_serves_only_on_loopback(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(
        "ecomobifog.cli.commands.trial.local_page", None
    )  # so that a broken guard binds nothing
    (tmp_path / "token").write_text(TOKEN)
    flags = ["--web=192.0.2.1:80", f"--token-file={tmp_path / 'token'}", f"--out={tmp_path / 'out'}"]
    assert main(["trial", str(write_files(tmp_path)), *flags]) == 2
    assert "keep this mobile's radio awake" in capsys.readouterr().err


def test_the_stream_tells_nginx_not_to_buffer_it(tmp_path):
    with local_page(tmp_path) as page, open_stream(page.url) as stream:
        assert stream.headers["X-Accel-Buffering"] == "no"


def test_while_a_trial_measures_this_host_the_stream_is_silent(tmp_path):
    with local_page(tmp_path, controls=False) as page, open_stream(page.url) as stream:
        page.tell_trial(TrialNews(**trial(measuring=True)))
        wait_for(lambda: json.loads(stream.readline())["held"], "the hold")
        with hear(MOBILE, mobile(7, news=news(1))):
            # Longer than the gap between the lines of a stream that is not held.
            assert select.select([stream], [], [], 1.2)[0] == []
        assert page.server.requests_while_held == 0
        fetch(f"{page.url}metrics")
        assert page.server.requests_while_held == 1
        page.tell_trial(TrialNews(**trial()))
        assert json.loads(stream.readline())["stream"]["done"] == 7
