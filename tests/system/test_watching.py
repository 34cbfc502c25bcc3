"""The live page of real agents, in Chromium and in Prometheus."""

import contextlib
import json
import re
import subprocess
import sys
from urllib.parse import quote, urlsplit

import pytest
from commands import ecomobifog
from live_page import ask, chromium, fetch, serving, state_of, stream_of
from made_up_trial import write_files
from playwright.sync_api import expect
from rig import Run, lab_of, write_testbed
from waiting import wait_for

from ecomobifog.lab.lab import free_ports
from ecomobifog.lab.namespaces import Namespaces

pytestmark = pytest.mark.slow
expect.set_options(timeout=40_000)

FOG = 'fog "1"\\'
# Its work is worth sending to a server, while the link allows.
APP = """
import hashlib
from ecomobifog.tasks import App

app = App("shown")

@app.source
def frame():
    while True:
        yield bytes(200_000)

@app.task
def work(frame):
    return hashlib.pbkdf2_hmac("sha256", b"", b"", 40_000)

@app.task(preview=True)
def told(work):
    return "for the page"

@app.sink
def keep(told):
    pass
"""


def write_bed(folder, server="fog", **more):
    (folder / "shown.py").write_text(APP)
    return write_testbed(
        folder, "shown.py", [server], stream={"deadline": 0.5, "objective": "mobile"}, **more
    )


@pytest.mark.chromium
def test_in_the_lab_a_button_slows_a_link_and_the_plan_moves(tmp_path):
    words = "lab", write_bed(tmp_path), "--web=0", "--preview"
    with chromium() as browser, serving(tmp_path / "log", *words) as (url, _):
        tab = browser.new_page(viewport={"width": 390, "height": 800})
        tab.goto(url)
        work = tab.locator("#graph .step", has_text="work")
        expect(work).to_contain_text("work: fog")
        expect(tab.locator("#preview")).to_contain_text("for the page")
        # Every node may read a status, so the preview goes to the page alone.
        heard = ecomobifog(
            "status", re.search(r"ecomobifog status (\S+)", (tmp_path / "log").read_text())[1], "--json"
        )
        assert json.loads(heard.stdout)["nodes"]["mobile"]["news"]["preview"] is None
        tab.get_by_role("button", name="1 Mbit/s").click()
        expect(work).to_contain_text("work: mobile")
        expect(tab.locator("#events")).to_contain_text(
            "by request of the live page, the link to fog is limited"
        )
        expect(tab.locator("[aria-pressed=true]")).to_have_text("1 Mbit/s")
        # With no link left, the mobile still reaches the page.
        assert ask(url, mobile="mobile", server="fog", state="leave")[0] == 204
        expect(tab.locator("#nodes")).to_contain_text("no link to the mobile")
        tab.get_by_role("button", name="Normal").click()
        expect(tab.locator("#events")).to_contain_text("fog has opened a clone")
    assert "Traceback" not in (tmp_path / "log").read_text()


@contextlib.contextmanager
def prometheus(folder, url, token_file):
    job = {
        "job_name": "test",
        "scrape_interval": "300ms",
        "static_configs": [{"targets": [urlsplit(url).netloc]}],
    }
    job["authorization"] = {"credentials_file": str(token_file)}
    (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"

    def query(text):
        with contextlib.suppress(OSError, ValueError):
            return json.loads(fetch(f"http://{address}/api/v1/query?query={quote(text)}")[1])["data"][
                "result"
            ]

    with subprocess.Popen(["prometheus", *flags], cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield lambda text: wait_for(lambda: query(text), text)[0]
        finally:
            process.kill()


@pytest.mark.prometheus
def test_watch_follows_a_testbed_that_comes_and_goes_and_prometheus_reads_it(tmp_path):
    (token_file := tmp_path / "token").write_text(token := "a-token-of-this-test")
    bearer = {"Authorization": f"Bearer {token}"}
    nodes = {FOG: {"meter": {"kind": "simulated", "watts": 5}}}
    with (
        lab_of(write_bed(tmp_path, FOG, nodes=nodes), later=[FOG]) as lab,
        serving(tmp_path / "log", "watch", lab.testbed.path, "--web=0", f"--token-file={token_file}") as (
            url,
            _,
        ),
        prometheus(tmp_path, url, token_file) as found,
    ):
        for life, consent in enumerate((["--preview"], [])):
            wait_for(lambda: state_of(url, **bearer)["problems"], "the broker's absence")
            lab.start_agents(FOG)
            wait_for(lambda: not state_of(url, **bearer)["problems"], "the broker")
            summary = Run(
                lab, tmp_path / f"out{life}", "--strategy=manual", "--seconds=2.5", *consent
            ).result()
            done = summary["frames_done"]
            found(f'ecomobifog_frames_total{{status="done"}} == {done}')
            joules = found('sum(ecomobifog_energy_joules_total{source="modelled"})')["value"][1]
            assert float(joules) == pytest.approx(summary["energy_j"] * done)
            mean_w = found(
                "ecomobifog_energy_joules_total / ignoring(source) ecomobifog_metered_seconds_total"
            )
            assert (mean_w["metric"]["node"], float(mean_w["value"][1])) == (FOG, pytest.approx(5, 0.01))
            state = state_of(url, **bearer)
            assert (bool(state["stream"]["preview"]), state["controls"]) == (bool(consent), False)
            lab.agents[FOG].terminate()
            lab.agents[FOG].wait()
        text = fetch(f"{url}metrics", **bearer)[1]
        subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)


def test_a_trial_outside_the_lab_tells_its_page_only_between_runs_and_watch_all_along(tmp_path):
    method = {"blocks": 1, "seconds": 1.2, "idle": 0, "rest": 0, "warm_up": 0}
    path = write_files(tmp_path, grid={"strategies": ["manual"], "deadlines": ["4 s", "5 s"]}, method=method)
    with (
        lab_of(tmp_path / "testbed.toml") as lab,
        serving(tmp_path / "desk", "watch", lab.testbed.path, "--web=0") as (desk, _),
    ):
        path.write_text(path.read_text().replace('"testbed.toml"', json.dumps(str(lab.testbed.path))))
        words = "trial", path, "--web=0", "--no-check", f"--out={tmp_path / 'out'}"
        with serving(tmp_path / "log", *words) as (url, _):
            states = stream_of(url)
        assert state_of(desk)["trial"]["runs_done"] == 1
    held = [state["trial"]["doing"] for state in states if state["held"]]
    assert (len(held), len(set(held))) == (2, 2)
    assert (states[-1]["trial"]["doing"], states[-1]["trial"]["runs_done"]) == ("Finished", 2)
    assert (states[-1]["stream"]["done"] > 0, states[-1]["controls"]) == (True, False)


@pytest.mark.root
def test_off_loopback_only_the_token_opens_the_page(tmp_path):
    (token_file := tmp_path / "token").write_text("a-token-of-this-test")
    client = (
        "import http.client, sys\n"
        "for headers in {}, {'Authorization': 'Bearer a-token-of-this-test'}:\n"
        "    line = http.client.HTTPConnection(sys.argv[1], 8765)\n"
        "    line.request('GET', '/state', headers=headers)\n"
        "    print(line.getresponse().status)"
    )
    with contextlib.closing(Namespaces()) as spaces:
        spaces.create(["desk", "phone"])
        words = "watch", write_bed(tmp_path), "--web=0.0.0.0:8765", f"--token-file={token_file}"
        with serving(tmp_path / "log", *words, enter=spaces.enter("desk")):
            command = [*spaces.enter("phone"), sys.executable, "-c", client, spaces.address("desk")]
            assert subprocess.check_output(command, text=True).split() == ["401", "200"]
