import pytest
from rig import Run, lab_of, write_testbed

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
