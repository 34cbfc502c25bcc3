"""Status notices as they come off the wire, with names that would be markup if they were not kept as text."""

from rig import write_testbed

from ecomobifog.agent.protocol import wire
from ecomobifog.testbed.file import load_testbed

MOBILE, FOG, APP = '<img src=x onerror="alert(1)">', 'f"},x="\\ é', "</script><b>app"


def made_up_testbed(folder):
    return load_testbed(write_testbed(folder, "sound", [FOG, "cloud"], [MOBILE], name="<i>bed"))


def notice(fields, *blobs):
    return wire.unpack(b"".join(wire.pack(wire.Message("status", fields, blobs))))


def server(watts=None, clones=(), **power):
    power = {"watts": watts, "measured": watts is not None} | power
    fields = {"tier": "fog", "actuator": "cgroup", "max_clones": 8, "dropped": {}}
    return notice(fields | {"clones": dict.fromkeys(clones, 1e9), "power": power})


def plan(number=1, on=FOG, cause="the run starts"):
    setting = {"actuator": "pacing", "note": ""}
    return {
        "plan": number,
        "cause": cause,
        "placement": {"__proto__": MOBILE, "work": on},
        **{"feasible": True, "optimal": True, "solved_on": on, "note": ""},
        **{"predicted_time_s": 0.2, "objective_modelled_j": 1.0},
        "speeds": [{"node": on, "planned_hz": 2e9, "applied_hz": 1.5e9} | setting],
        "rates": [{"from": MOBILE, "to": on, "planned_bps": 8e6, "applied_bps": 8e6} | setting],
    }


def mobile(done=0, *blobs, **changes):
    """Without `news`, this is all that release 3aeca13 sends."""
    counts = {"in": done + 3, "done": done, "dropped": 2, "failed": 1, "late": min(done, 1), "retried": 0}
    fields = {f"frames_{kind}": count for kind, count in counts.items()} | {
        **{"tier": "mobile", "app": APP, "deadline_s": 0.3, "frames_per_s": 2.0 if done else 0.0},
        **{"time_s": 0.25 if done else None, "energy_modelled_j": 1.5 if done else None},
        "energy_parts": [{"node": FOG, "part": "cpu", "energy_modelled_j": 1.5}] if done else [],
        "power": {"watts": None, "measured": False},
        "plan": plan() if done else None,
        "servers": {FOG: "open", "cloud": "away"},
        "links": [{"from": MOBILE, "to": FOG, "capacity_bps": 2e7, "rtt_s": 0.004, "resend_rate": 0.0}],
        "wifi_dbm": {},
    }
    return notice(fields | changes, *blobs)


def with_knobs(mean=0.93):
    """Further fields for `mobile`."""
    shares = {"mean": mean, "low": mean and 0.85, "high": mean and 0.97}
    return {
        "plan": plan() | {"cores": {FOG: 2}, "workers": {FOG: 3}, "knobs": {"<b>side": "320"}},
        "quality": 0.9,
        "agreement": shares | {"frames": 90, "frames_at_best": 9, "comparisons": 12, "checks": 7},
    }


def happening(number, text="the run starts", time_s=0.0):
    return {
        "number": number,
        "time_s": time_s,
        "kind": "replan",
        "text": text,
        "plan": number,
        "tasks": {FOG: 1},
    }


def backdrop(*happenings, trial=None):
    graph = {"source": "frame", "tasks": {"__proto__": ["frame"], "work": ["__proto__"]}}
    graph["sinks"] = {"keep": ["frame", "work"]}
    return {"graph": graph, "strategy": "exact", "happenings": happenings, "limits_bps": {}, "trial": trial}


def news(time_s, frames=(), run="a", **changes):
    """The fog's share is 3 W."""
    return {
        **{"run": run, "time_s": time_s, "frames": frames, "frames_hedged": 4, "window_s": time_s},
        **{"nodes": [(FOG, 0.1, 1.2e9)], "links": [(MOBILE, FOG, 50_000, 0.1)]},
        "energy_modelled_j": {FOG: 3.0 * time_s},
    } | changes


def trial(**changes):
    fields = {"name": "<b>trial", "runs": 4, "runs_done": 1, "doing": "Run 2", "left_s": 60.0}
    return fields | {"flags": ["Run 1: <u>throttled"], "flag_count": 1, "measuring": False} | changes
