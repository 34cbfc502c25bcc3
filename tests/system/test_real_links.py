import pytest
from real_links import use_control
from rig import APPS, Run, lab_of, write_testbed

pytestmark = pytest.mark.slow

RELAY_APP = """
from ecomobifog.tasks import App
app = App("relay")
@app.source(fps=5)
def frame():
    while True: yield b"x"
@app.task
def grown(frame): return bytes(20_000)
@app.task
def shrunk(grown): return 1
@app.sink
def show(shrunk): pass
"""


def test_a_scripted_backhaul_slows_goes_dark_and_returns_while_the_mobile_s_links_stay(tmp_path):
    (tmp_path / "app.py").write_text(RELAY_APP)
    (tmp_path / "script.toml").write_text("""conditions = [
      { at = 0, between = ["fog", "cloud"], rate = "1 Mbit/s" },
      { at = 2, between = ["fog", "cloud"], state = "off" },
      { at = 6, between = ["fog", "cloud"], state = "on" },
    ]""")
    with lab_of(write_testbed(tmp_path, "app.py")) as lab:
        flags = ("--placement=grown=fog,shrunk=cloud", f"--conditions={tmp_path / 'script.toml'}")
        run = Run(lab, tmp_path / "out", *flags)

        def backhaul_s():
            rows = [
                row for row in run.table("transfers") if row["sender"] == "fog" and row["receiver"] == "cloud"
            ]
            return [float(row["duration_s"]) for row in rows]

        run.wait(lambda: any(plan["fallback"] for plan in run.events("replan")), "a way round the backhaul")
        slowed_s = backhaul_s()
        run.wait(lambda: len(backhaul_s()) > len(slowed_s) + 3, "the backhaul's return")
        run.stop()
    assert min(slowed_s[2:]) > 0.15 > 2 * min(backhaul_s()[-3:])
    assert [event["state"] for event in run.events("backhaul-condition")] == ["on", "off", "on"]
    assert run.events("server-lost", "condition") == []


@pytest.mark.root
@pytest.mark.wirefilter
def test_on_a_long_link_the_first_plan_allows_for_the_slow_start_that_frames_then_meet(tmp_path, monkeypatch):
    monkeypatch.setenv("CHECKED_FRAME_BYTES", "60000")
    monkeypatch.setenv("CHECKED_FPS", "0.7")
    links = [{"between": ["mobile", "fog"], "max_rate": "20 Mbit/s", "delay": "50 ms"}]
    with lab_of(write_testbed(tmp_path, APPS / "checked.py", ["fog"], links=links), netns=True) as lab:
        use_control(lab, "reno")
        run = Run(lab, tmp_path / "out", "--placement=fog", "--deadline=0.2", "--frames=8")
        run.result()
    # Without the stalls, the upload would take 74 ms and the whole frame about 150.
    assert run.events("plan")[0]["predicted_time_s"] > 0.25
    uploads_s = [float(row["duration_s"]) for row in run.table("transfers") if row["sender"] == "mobile"]
    assert min(uploads_s[-3:]) > 0.15
    assert all(probe["rtt_s"] > 0.099 for probe in run.events("link-probed"))
