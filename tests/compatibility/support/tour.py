"""Runs every command of one release, and notes the form of all that a program could read from it.

A form maps each field's path to its type, and leaves out the values, which differ from run to run.
"""

import contextlib
import csv
import json
import os
import signal
import subprocess

import msgpack
from agents import Agents, command
from fake_kernel import add_policy
from live_page import fetch, serving
from paho.mqtt import client as mqtt
from prometheus_client.parser import text_string_to_metric_families
from promises import INPUTS, copy_stored, read_json
from rig import Run
from waiting import ROOT, wait_for

MOBILE, FOG = "mobile é", "fog 1"
TYPES = {bool: "flag", int: "number", float: "number", str: "text", list: "list", dict: "object"}
# What these hold depends on the host, or on what happened to go wrong.
OPEN_ENDED = {"messages_dropped", "wifi_dbm", "problems", "warnings", "notes", "flags", "throttled"}
# A status has these only if something has happened since the last one.
OCCASIONAL = tuple(f".news.{name}" for name in ("backdrop", "frames", "nodes", "links"))
FILES = {
    "bench.csv": "time (s),power (W)\n0,1\n1,2\n2,1\n",
    "damaged/undo/1.json": "{",
    "empty.py": (INPUTS / "app.py").read_text().replace("itertools.count()", "()"),
    "real.toml": 'apps = ["sound"]\nnodes.pi = { tier = "mobile", meter = "off" }',
    "metered.toml": f"""
        apps = ["sound"]
        [nodes.pi]
        tier = "mobile"
        cpu = "off"
        meter = "{ROOT}/tests/support/simulated_device.py:Device"
    """,
    "short.toml": """
        testbed = "testbed.toml"
        lab = true
        grid = { strategies = ["fog-only"] }
        method = { blocks = 1, frames = 2, warm_up = 0, idle = 0, rest = 0 }
    """,
}
# Each runs in a copy of the release's files, with --json.
LINES = {
    "solve": [
        "solve problem.toml --csv=plan.csv",
        "solve problem.toml --deadline=1ms",
        "solve problem.toml --compare=exact,a-om-s --csv=compare.csv",
        "solve problem.toml --sweep=deadline --values=1,2 --csv=sweep.csv",
        "solve problem.toml --track=2 --csv=track.csv",
        "solve absent.toml",
    ],
    "host": [
        "doctor --sysfs=board",
        "meter testbed.toml --seconds=0.2",
        "meter --log=bench.csv",
        "calibrate real.toml --sysfs=board",
        "calibrate metered.toml --sysfs=board --only=cpu --seconds=0.2 --rounds=1",
        "calibrate real.toml --rounds=0",
        "restore",
        "restore --state=damaged",
    ],
    "desk": [
        "init new --mobile=me@pi.invalid --fog=me@fog.invalid",
        "init new",
        "deploy new/testbed.toml --dry-run",
        "deploy new/testbed.toml --install --ssh=false",
        "run --local --app=app.py --frames=2 --out=local",
        "run --local --app=empty.py",
        "run --local --app=absent.py",
        "trial finished.toml --list",
        "trial interrupted.toml --out=finished",
        "report absent",
        "agent testbed.toml --node=pi",
        "lab absent.toml",
        "demo --app=absent",
        "status absent.toml",
    ],
    "trial": ["trial short.toml --out=short --no-check"],
    "later": [
        "explain run",
        "explain finished",
        "explain absent",
        "report run --trace",
        "report finished --trace",
        "doctor --sysfs=board --bundle=device.json",
        "doctor --sysfs=device.json",
        "meter --log=bench.csv --unit=W --time-column=1 --time-unit=s --no-measured",
        "watch absent.toml",
    ],
}
PARTS = ("solve", "host", "desk", "trial", "stream")
LATER_PARTS = ("later", "metrics")  # which release 3aeca13 lacks
# These labels' values are ours. The others' are the user's names.
OUR_LABELS = ("kind", "source", "state", "status")


def form(value, path=""):
    found = {path: TYPES.get(type(value))} if path else {}
    if path.rpartition(".")[2] in OPEN_ENDED or path.endswith(OCCASIONAL):
        return {path: None}
    children = [(f"{path}[]", item) for item in value] if isinstance(value, list) else []
    children += [(f"{path}.{key}", item) for key, item in value.items()] if isinstance(value, dict) else []
    for child_path, child in children:
        for key, kind in form(child, child_path).items():
            found[key] = found.get(key) or kind
    return found


def ending(status, printed):
    return {"status": status, "fields": form(json.loads(printed))}


def ended(process):
    printed = process.communicate(timeout=100)[0]
    return ending(process.returncode, printed)


def tables(folder, *patterns):
    for path in sorted(path for pattern in patterns for path in folder.glob(pattern)):
        with path.open(newline="", encoding="utf-8") as file:
            yield str(path.relative_to(folder)), {"columns": next(csv.reader(file))}


def tour(part, python, folder):
    if part in LINES:
        return dict(commands(LINES[part], python, folder))
    return dict({"stream": stream, "metrics": metrics}[part](python, folder))


def metrics(python, folder):
    """Each series of /metrics, in a stream and in a trial."""
    copy_stored(folder)
    (folder / "long.toml").write_text(FILES["short.toml"].replace("frames = 2", "frames = 10000"))
    # A link has a real rate only for large values.
    (folder / "app.py").write_text((INPUTS / "app.py").read_text().replace("* 500", "* 20_000"))
    options = {"python": python, "cwd": folder, "env": os.environ | {"ECOMOBIFOG_STATE": str(folder / "new")}}
    found = {}

    def has_shown(*names):
        for family in text_string_to_metric_families(fetch(f"{url}metrics")[1]):
            for sample in family.samples:
                labels = (f"{k}={v}" if k in OUR_LABELS else k for k, v in sorted(sample.labels.items()))
                found[f"{sample.name}{{{','.join(labels)}}}"] = {"type": family.type}
                latest[sample.name] = max(sample.value, latest.get(sample.name, 0))
        return all(latest.get(f"ecomobifog_{name}", 0) >= least for name, least in names)

    for words, enough in (
        ("lab testbed.toml --placement=stirred=fog", [("frames_total", 40), ("clones", 1)]),
        ("trial long.toml --out=long --no-check", [("trial_runs", 1), ("clones", 1)]),
    ):
        latest = {}
        with serving(folder / "log", *words.split(), "--web=0", **options) as (url, _):
            wait_for(lambda: has_shown(*enough), f"the metrics of {words}", 60, 0.2)  # noqa: B023
    return sorted(found.items())


def commands(lines, python, folder):
    copy_stored(folder)
    add_policy(folder / "board")
    (folder / "damaged/undo").mkdir(parents=True)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    given = {name for name, _ in tables(folder, "*.csv", "*/*.csv")}
    environment = os.environ | {"ECOMOBIFOG_STATE": str(folder / "new-state")}
    for line in lines:
        words = command(python, *line.split(), "--json")
        yield line, ended(subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.PIPE))
    yield from ((name, table) for name, table in tables(folder, "*.csv", "*/*.csv") if name not in given)
    for path in folder.glob("short/manifest.json"):
        yield "a trial's manifest.json", {"fields": form(read_json(path))}


@contextlib.contextmanager
def listening(port):
    """Gives each topic's first message."""
    heard, subscribed, client = {}, [], mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda client, _, message: heard.setdefault(message.topic, message)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", port)
    client.subscribe("ecomobifog/#")
    client.loop_start()
    try:
        wait_for(lambda: subscribed, "the subscription")
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


def topic(message):
    """A notice is a 4-byte length and then a msgpack head."""
    if message.topic.endswith("/msg"):
        return {}
    kind, fields, _ = msgpack.unpackb(message.payload[4:])
    return {"kind": kind, "retained": bool(message.retain), "fields": form(fields)}


def stream(python, folder):
    (folder / "conditions.toml").write_text((INPUTS / "conditions.toml").read_text().replace("fog", FOG))
    conditions = f"--conditions={folder / 'conditions.toml'}"
    with Agents(folder, dict.fromkeys((MOBILE, FOG), python), [INPUTS / "app.py"]) as agents:
        run = Run(agents, folder / "out", f"--placement=stirred={FOG}", "--idle=0.3", conditions, node=MOBILE)
        run.wait_frames(5)
        # It joins late, so that the broker marks what it has retained.
        with listening(agents.ports[FOG]) as heard:
            for verb in ("status", "doctor"):
                asked = ended(agents.spawn(FOG, verb, "--json", stdout=subprocess.PIPE))
                # Whether a host is ready, and which meters it has, is not the release's to say.
                brokers = {
                    path: kind for path, kind in asked["fields"].items() if path.startswith(".brokers")
                }
                yield f"{verb} during a stream", asked if verb == "status" else {"fields": brokers}
            wait_for(lambda: sum(name.endswith("/status") for name in list(heard)) == 2, "each node's status")
        yield from ((name, topic(message)) for name, message in sorted(heard.items()))
        run.process.send_signal(signal.SIGINT)
        yield "run until Ctrl-C", ended(run.process)
        agents.servers[FOG].terminate()
        yield "agent until SIGTERM", ended(agents.servers[FOG])
    yield "out/run.json", {"fields": form(read_json(folder / "out/run.json"))}
    yield from tables(folder, "out/*.csv")
    for kind in ("server-open", "node-profiled", "link-probed", "plan", "condition"):
        yield f"event {kind}", {"fields": form(run.events(kind))}
