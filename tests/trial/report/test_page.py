import html
import json
import os
import re
import subprocess
from xml.etree import ElementTree

import pytest
from made_up_trial import MadeUp, steady

from ecomobifog.cli import main
from ecomobifog.trial.report.page import write_report

NAME = "</title><script>document.title='ran'</script>"
MOBILE, FOG, SCENARIO = "<b>pi</b> & $x^$", "_fog\"'", "<img src=x onerror=alert(1)>"
CHROMIUM = (
    "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# The report forbids scripts, so a page around it does the looking, at a desktop's width and at a phone's.
INSPECTOR = """<!doctype html><meta charset="utf-8"><pre></pre>
<iframe src="report.html" width="1200" height="700"></iframe><iframe src="report.html" width="390"></iframe>
<script>onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => ({
    title: page.title,
    text: page.body.innerText,
    answerEnd: page.querySelector("#answer").getBoundingClientRect().bottom,
    strays: page.querySelectorAll("script, b, link, img:not([src^='data:'])").length,
    widths: [...page.images].map(image => image.naturalWidth),
    overflows: page.documentElement.scrollWidth > view.innerWidth,
    looks: ["measured", "modelled"].map(source => {
      const style = view.getComputedStyle(page.querySelector(`table.${source} .value`));
      return style.fontStyle + style.fontWeight;
    }),
  })))</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    names = {"name": NAME, "names": (MOBILE, FOG), "scenarios": {SCENARIO: {}}}
    trial = MadeUp(tmp_path_factory.mktemp("page"), grid={"strategies": ["stock", "fog-only"]}, **names)
    cut = {"event": "condition", "time_s": 7, "node": FOG, "state": "off", "rate_bps": None}
    for slot in trial.slots[:-1]:
        stock = slot.strategy == "stock"
        samples = {MOBILE: steady(2, 0, 6) + steady(4 + 4 * stock + slot.block / 10, 6, 20), FOG: steady(9)}
        on = MOBILE if stock or slot.block == 1 else FOG
        trial.run(slot, "dlfx" if stock else "dddd", on=on, samples=samples, events=[cut])
    write_report(trial.results(), pdf=True)
    return trial.path


def labels(path):
    return [element.text.strip() for element in ElementTree.parse(path).iterfind(".//{*}text")]


@pytest.mark.chromium
@pytest.mark.slow
def test_in_a_browser_the_answer_comes_first_every_figure_shows_and_names_stay_text(folder, tmp_path):
    (folder / "inspector.html").write_text(INSPECTOR)
    flags = [f"--user-data-dir={tmp_path}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [*CHROMIUM.split(), *flags, (folder / "inspector.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=100, check=True).stdout
    desktop, phone = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
    assert (desktop["title"], desktop["strays"]) == (f"Trial {NAME}", 0)
    assert desktop["answerEnd"] < 700
    assert f"Measured on {MOBILE}, the fog-only strategy with its fallback used" in desktop["text"][:400]
    for words in (SCENARIO, "5 of its 6 runs", "fog-only had no placement for 4 of"):
        assert words in desktop["text"]
    assert len(desktop["widths"]) == len(list(folder.glob("figures/*.svg"))) == 9
    assert min(desktop["widths"]) > 0
    assert desktop["looks"][0] != desktop["looks"][1]
    assert not desktop["overflows"]
    assert not phone["overflows"]


@pytest.mark.slow
def test_each_figure_is_a_file_in_svg_and_pdf(folder):
    figures = list(folder.glob("figures/*.svg"))
    assert len(figures) == 9
    assert all(path.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for path in figures)


@pytest.mark.slow
def test_energy_figures_name_their_source_and_have_the_misses_beside_them(folder):
    energy, saving = (labels(folder / f"figures/case1-{name}.svg") for name in ("energy", "saving"))
    assert {f"Measured, {MOBILE}: gross", "Modelled, all nodes: above idle", "Frames missed", FOG} <= set(
        energy
    )
    assert {f"{MOBILE}, measured", "all nodes, modelled", "Frames missed"} <= set(saving)
    assert "<pattern" in (folder / "figures/case1-energy.svg").read_text()
    course = labels(folder / "figures/case1-stock-course.svg")
    assert {f"{FOG}, measured", f"{MOBILE}, modelled", f"{FOG}: cut off", "failed", "dropped"} <= set(course)


@pytest.mark.slow
def test_the_kinds_table_numbers_runs_as_the_trial_does(tmp_path):
    trial = MadeUp(tmp_path)
    kind = {"skipped": [], "heaviest_task": "work", "work_s": 1, "median_time_s": 1}
    kind |= {"frames_done": 2, "frames_late": 0, "on_time_share": 1}
    for slot in trial.slots:
        path = trial.run(slot) / "run.json"
        kinds = [kind | {"kind": number} for number in (1, 2)]
        path.write_text(json.dumps(json.loads(path.read_text()) | {"kinds": kinds}))
    rows = re.findall(r"<tr><td>(\w+)</td><td>(\d+)</td>", write_report(trial.results()).read_text())
    assert set(rows) == {(slot.strategy, str(slot.run)) for slot in trial.slots}


def test_a_trial_in_which_every_frame_failed_still_has_a_page(tmp_path):
    trial = MadeUp(tmp_path, method={"blocks": 1, "frames": 2})
    for slot in trial.slots:
        trial.run(slot, "ff")
    assert "exact finished no frame in 1 of 1 run" in write_report(trial.results()).read_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda run: (run / "frames.csv").write_text("frame\nx\n"), "a record is damaged"),
        (lambda run: (run / "run.json").write_text('{"version": 9}'), "upgrade ecomobifog"),
        (lambda run: run.rename(run.with_name("gone")), "finished no run yet"),
        (lambda run: (run.parents[1] / "manifest.json").unlink(), "holds no trial"),
    ],
)
def test_a_folder_that_cannot_be_reported_is_refused_in_a_line(tmp_path, capsys, spoil, message):
    trial = MadeUp(tmp_path)
    spoil(trial.run(trial.slots[0]))
    assert main(["report", str(trial.path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_hindsight_with_no_bound_still_has_a_page(tmp_path):
    trial = MadeUp(tmp_path, method={"blocks": 1, "frames": 2})
    figures = {"energy_j": 2, "above_idle_j": 1, "on_time_share": 1}
    hindsight = {"run": figures, "fixed": figures, "per_frame": None, "every_placement": True}
    for slot in trial.slots:
        path = trial.run(slot, "dd") / "run.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"hindsight": hindsight}))
    page = write_report(trial.results()).read_text()
    assert "The best fixed route" in page
    assert "A bound for any policy" not in page
