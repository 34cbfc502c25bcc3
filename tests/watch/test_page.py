"""The page in Chromium, with this test in the nodes' place."""

import http.server
import json
import socket
import threading
from urllib.parse import urlsplit

import pytest
from live_page import chromium, hear, local_page
from made_up_status import APP, FOG, MOBILE, backdrop, happening, mobile, news, server, trial, with_knobs
from playwright.sync_api import expect

pytestmark = pytest.mark.chromium
expect.set_options(timeout=20_000)

CAUSE = "<script>document.title='ran'</script>"
PREVIEW = {"task": "work", "frame": 3, "text": "<b>" + "x" * 200}
TOKEN = "a-token-of-this-test"


@pytest.fixture(scope="module")
def browser():
    with chromium("--host-resolver-rules=MAP rebound.test 127.0.0.1") as browser:
        yield browser


@pytest.fixture
def tab(browser):
    with browser.new_page() as tab:
        yield tab


def streaming(done=4):
    first = news(1, [(0, 0.5, 0.2)], backdrop=backdrop(happening(1, CAUSE), trial=trial()), preview=PREVIEW)
    return hear(MOBILE, mobile(1, news=first), mobile(done, news=news(2, [(1, 1.5, 0.4)]), **with_knobs()))


def test_all_is_shown_as_text_on_a_desk_and_a_phone_and_nothing_else_is_loaded(tab, tmp_path):
    faults, asked = [], []
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("pageerror", faults.append)
    tab.on("request", lambda request: asked.append(request.url))
    with local_page(tmp_path) as page, streaming(), hear(FOG, server(9.0)):
        tab.goto(page.url)
        expect(tab.locator("#nodes")).to_contain_text("9 Wmeasured3 Wmodelled")
        for part, words in {
            "header": ["<i>bed", APP],
            "#tiles": ["250 ms", "4 hedged", "1.5 Jmodelled", "0.930", "floor 0.9, <b>side=320"],
            "#trial": ["<b>trial", "1 of 4 runs", "<u>throttled"],
            "#events": [CAUSE, f"1 on {FOG}"],
            "#nodes": [
                MOBILE,
                "3 workers2 cores a task",
                "2 GHzset to 1.5 GHz1.2 GHz",
                "no link to the mobile",
                "unknown",
            ],
            "#links": ["8 Mbit/s4 Mbit/s20 Mbit/s"],
            "#preview": [PREVIEW["text"]],
        }.items():
            for each in words:
                expect(tab.locator(part)).to_contain_text(each)
        fills = tab.eval_on_selector_all(
            "#graph .step rect", "all => all.map(it => getComputedStyle(it).fill)"
        )
        assert len(set(fills)) == 2
        assert tab.locator("#frames .dots.late").get_attribute("d").count("M") == 1
        assert tab.locator("body :is(b, i, u, img)").count() == 0
        for width in (1280, 800, 360):
            tab.set_viewport_size({"width": width, "height": 700})
            tab.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth", timeout=5000)
        assert (tab.title(), faults) == ("<i>bed · EcoMobiFog", [])
    assert {urlsplit(url).netloc for url in asked} == {urlsplit(page.url).netloc}


@pytest.mark.slow
def test_the_page_asks_for_its_token_and_outlives_its_server(tab, tmp_path):
    with local_page(tmp_path, token=TOKEN) as page, streaming():
        tab.goto(f"{page.url}#token=wrong")
        expect(tab.locator("#refused")).to_be_visible()
        tab.fill("#token", TOKEN)
        tab.press("#token", "Enter")
        expect(tab.locator("#tiles")).to_contain_text("4 done")
    expect(tab.locator("#pulse")).to_have_text("Reconnecting")
    expect(tab.locator("#tiles")).to_contain_text("4 done")
    with local_page(tmp_path, token=TOKEN, port=urlsplit(page.url).port), streaming(9):
        expect(tab.locator("#tiles")).to_contain_text("9 done")
        expect(tab.locator("#pulse")).to_have_text("Live")
    assert tab.url == page.url


class OtherSite(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@pytest.mark.slow
def test_another_sites_page_and_a_rebound_name_get_nothing(tab, tmp_path):
    tries = """async ([url, body]) => {
      for (const type of ["text/plain", "application/json"]) for (const mode of ["no-cors", "cors"])
        await fetch(url + "link", {method: "POST", mode, body, headers: {"Content-Type": type}})
          .catch(() => {});
      const frame = Object.assign(document.createElement("iframe"), {src: url});
      await new Promise(loaded => { frame.onload = loaded; document.body.append(frame) });
      return fetch(url + "state").then(answer => answer.text(), () => "refused");
    }"""
    cut = json.dumps({"mobile": MOBILE, "server": FOG, "state": "off"})
    with (
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), OtherSite) as other,
        local_page(tmp_path) as page,
        streaming() as line,
    ):
        threading.Thread(target=other.serve_forever, args=[0.02], daemon=True).start()
        tab.goto(f"http://127.0.0.1:{other.server_port}/")
        assert tab.evaluate(tries, [page.url, cut]) == "refused"
        assert "EcoMobiFog" not in tab.frames[1].content()
        other.shutdown()
        assert tab.goto(page.url.replace("127.0.0.1", "rebound.test")).status == 403
        with pytest.raises(BlockingIOError):
            line.recv(100, socket.MSG_DONTWAIT)


def test_a_stall_is_marked_on_the_chart_and_listed_with_its_cause(tab, tmp_path):
    stall = happening(1, "a sink has not returned", 0.7) | {"kind": "sink-stalled", "plan": None, "tasks": {}}
    status = mobile(1, news=news(1, [(0, 0.5, 0.2)], backdrop=backdrop(stall)))
    with local_page(tmp_path) as page, hear(MOBILE, status):
        tab.goto(page.url)
        expect(tab.locator("#events .cause")).to_contain_text("a sink has not returned")
        expect(tab.locator("#frames .mark.stall")).to_have_count(1)
