"""Remake docs/watch.png: the demo's live page, after its link to the fog was slowed. Needs Chromium.

python benchmarks/watch_picture.py [--out FILE] [--deadline 350ms]
"""

import argparse
import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests/support"))

from live_page import ask, chromium, serving, state_of  # noqa: E402
from waiting import wait_for  # noqa: E402

FRAMES_BEFORE, FRAMES_AFTER = 35, 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=ROOT / "docs/watch.png")
    parser.add_argument("--deadline", default="350ms", help="longer for a slow or busy machine")
    args = parser.parse_args()

    def frames() -> int:
        return (state_of(url)["stream"] or {"done": 0})["done"]

    def sends_to_fog() -> bool:
        return any(k["used"] and (k["from"], k["to"]) == ("mobile", "fog") for k in state_of(url)["links"])

    def moved() -> bool:
        kinds = [event["kind"] for event in state_of(url)["events"]]
        return "condition" in kinds and "replan" in kinds[kinds.index("condition") :]

    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        flags = "--web=0", "--history=off", f"--deadline={args.deadline}", f"--out={folder}/out"
        with serving(Path(folder, "log"), "demo", *flags) as (url, _):
            # The browser shares this machine's cores with the nodes, so it opens the page only at the end.
            wait_for(lambda: frames() >= FRAMES_BEFORE and sends_to_fog(), "frames on the fog", 90, 0.3)
            ask(url, mobile="mobile", server="fog", rate="1 Mbit/s")
            wait_for(moved, "the plan to move", 30, 0.3)
            enough = frames() + FRAMES_AFTER
            wait_for(lambda: frames() >= enough, "more frames", 60, 0.3)
            tab = browser.new_page(viewport={"width": 1280, "height": 600})
            tab.goto(url)
            tab.wait_for_selector("#graph svg")
            picture = Image.open(io.BytesIO(tab.screenshot(full_page=True))).convert("RGB")
    picture.quantize(256, Image.Quantize.MEDIANCUT).save(args.out, optimize=True)
    print(f"Wrote {args.out}, {args.out.stat().st_size // 1000} kB.")


if __name__ == "__main__":
    main()
