"""Each release's names, flags, fields, columns, topics and metrics, as record_surface.py noted them.

Anything may be added. Nothing may be removed, renamed, moved or given another default.
"""

import importlib
import sys

import pytest
from promises import RELEASES, SECOND, list_names, read_json
from tour import LATER_PARTS, PARTS, tour

# Each is `app_version` in the release's `run --local --app NAME --frames 1 --json`.
FINGERPRINTS = {
    "sound": "2d4b25fe18ca",
    "objects": "620b10712f08",
    "navigation": "fe956a164fed",
    "sentry": "1bb51d786f33",
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def every_call_still_works(old, new):
    """A parameter is [name, kind], or [name, kind, default]."""
    today, known = {name: rest for name, *rest in new}, {name for name, *_ in old}
    for index, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            kept = any(other[1] == kind for other in new)
        else:
            kept = name in today and today[name][0] in (kind, "POSITIONAL_OR_KEYWORD")
            kept = kept and default in ([], today[name][1:])
            kept = kept and (kind not in POSITIONAL or [p[0] for p in new].index(name) == index)
        if not kept:
            return False
    return all(name in known or default or kind.startswith("VAR_") for name, kind, *default in new)


# When an aspect that has changed still keeps its promise. Any other must stay as it was.
KEPT = {
    "parameters": every_call_still_works,
    "traits": lambda old, new: set(old) <= set(new),
    "abstract": lambda old, new: set(new) <= set(old),
    "choices": lambda old, new: new is None or (old is not None and set(old) <= set(new)),
    "required": lambda old, new: not new,
    "columns": lambda old, new: new[: len(old)] == old,
    "repeats": lambda old, new: new,
}


def broken(old, new):
    """A line for each promise in `old` that `new` does not keep."""
    found = [f"{name} is gone" for name in old if name not in new]
    found += [
        f"{name} is new, and required" for name in new if name not in old and is_demanded(name, old, new)
    ]
    for name in (name for name in old if name in new):
        for aspect, was in old[name].items():
            now = new[name].get(aspect)
            if aspect == "fields":
                found += [f"{name}: {path} is gone" for path in was if path not in now]
                changed = (path for path in was if path in now and was[path] not in (None, now[path]))
                found += [f"{name}: {path} was {was[path]} and is {now[path]}" for path in changed]
            elif was != now and not (aspect in KEPT and aspect in new[name] and KEPT[aspect](was, now)):
                found.append(f"{name}: {aspect} was {was} and is {now}")
    return found


def is_demanded(flag, old, new):
    """Whether a command that the release had now insists on this flag."""
    return new[flag].get("required") and f"{flag.split()[0]} --help" in old


@pytest.fixture(scope="module")
def listed():
    return list_names(sys.executable)


@pytest.mark.parametrize("part", ["names", "flags"])
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_each_public_name_and_flag_is_kept(listed, release, part):
    assert broken(read_json(release.surface / f"{part}.json"), listed[part]) == []


@pytest.mark.parametrize("part", PARTS + LATER_PARTS)
@pytest.mark.slow
def test_each_exit_status_field_column_topic_and_metric_is_kept(tmp_path, part):
    today = tour(part, sys.executable, tmp_path)
    for release in RELEASES if part in PARTS else [SECOND]:
        assert broken(read_json(release.surface / f"{part}.json"), today) == [], release.commit


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_a_bundled_app_keeps_its_fingerprint(name):
    app = importlib.import_module(f"ecomobifog.tasks.apps.{name}").app
    assert app.graph().fingerprint == FINGERPRINTS[name], (
        f"any edit to tasks/apps/{name}.py, even to a comment, makes older servers refuse the app and "
        "stops older trials from resuming; undo it, or give the new app another name"
    )


A, B = ["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("aspect", "old", "added", "breaches"),
    [
        (
            "parameters",
            [A, B],
            [A, B, ["c", "KEYWORD_ONLY", "None"]],
            [
                [A],
                [B, A],
                [A, B[:2]],
                [A, [*B[:2], "2"]],
                [A, ["b", "KEYWORD_ONLY", "1"]],
                [A, B, ["c", A[1]]],
            ],
        ),
        ("columns", ["a", "b"], ["a", "b", "c"], [["a"], ["b", "a"], ["a", "c", "b"]]),
        ("fields", {".a": "number"}, {".b": "text", ".a": "number"}, [{}, {".a": "text"}, {".a": None}]),
        ("choices", ["a", "b"], ["a", "b", "c"], [["a"]]),
        ("status", 1, 1, [0, 2]),
    ],
)
def test_the_comparison_passes_additions_and_nothing_else(aspect, old, added, breaches):
    promised = {"it": {aspect: old}}
    assert broken(promised, {"it": {aspect: added}, "another": {}}) == []
    assert broken(promised, {"renamed": {aspect: old}})
    assert [new for new in breaches if not broken(promised, {"it": {aspect: new}})] == []
