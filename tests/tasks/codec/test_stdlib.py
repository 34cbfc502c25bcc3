import ipaddress
import random
import time
from array import array
from collections import Counter, OrderedDict, defaultdict, deque
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from types import SimpleNamespace
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest

from ecomobifog.agent.protocol.features import FEATURES, shortfall
from ecomobifog.tasks import App
from ecomobifog.tasks.codec import CodecError, decode, encode

REPEATED_HOUR = datetime(2026, 10, 25, 2, 30, 0, 7, ZoneInfo("Europe/Rome"), fold=1)
VALUES = [
    [Path("/a/b \udcff.jpg"), PurePosixPath("."), PureWindowsPath(r"C:\a\b")],
    [Decimal("1.10"), Decimal("-0E+7"), Decimal("0." + "3" * 400), Fraction(-(10**30), 7), 1 - 2j],
    [REPEATED_HOUR, REPEATED_HOUR.timetz(), datetime.min, date(2024, 2, 29), timedelta(-1, 5, 9)],
    [datetime(2026, 1, 1, tzinfo=UTC), timezone(timedelta(hours=5.5), "IST"), time.gmtime(10**9)],
    [UUID(int=2**127 + 5), ipaddress.ip_address("fe80::1%eth0"), ipaddress.ip_interface("10.0.0.7/8")],
    [range(10**20, 0, -3), slice(None, 4, -1), array("h", [1, -2]), array("f"), array("u", "é")],
    [deque([1, (2,)], 3), deque(), Counter(b=2, a=-1), OrderedDict(z=1, a=2), SimpleNamespace(x=Path())],
    [defaultdict(list, {date.max: [1]}), defaultdict(int), defaultdict(), {Path("a")}],
]


@pytest.mark.parametrize("value", VALUES, ids=range(len(VALUES)))
def test_values_come_back_as_they_were_in_a_format_that_older_releases_refuse(value):
    data = encode(value)
    assert (decode(data), repr(decode(data))) == (value, repr(value))
    assert data[0] == 3


def test_a_later_set_does_not_lower_the_format():
    assert encode([Path(), {1}])[0] == 3


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([defaultdict(lambda: 1)], r"value\[0\] is a defaultdict .*use dict"),
        (type("Decimal", (), {})(), "of type Decimal"),
        (type("Money", (Decimal,), {})(), "of type Money"),
    ],
)
def test_what_would_arrive_changed_is_refused(value, message):
    with pytest.raises(CodecError, match=message):
        encode(value)


def test_a_time_zone_that_the_receiver_lacks_names_the_fix():
    with pytest.raises(CodecError, match="'Europe/Nome'; install tzdata"):
        decode(encode(REPEATED_HOUR).replace(b"Rome", b"Nome"))


def test_damaged_values_give_a_value_or_a_codec_error():
    rng, outcomes, seeds = random.Random(1), Counter(), [encode(value) for value in VALUES]
    for _ in range(3000):
        data = bytearray(rng.choice(seeds))
        data[rng.randrange(len(data))] = rng.randrange(256)
        try:
            decode(data)
            outcomes["read"] += 1
        except CodecError:
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 100


def app_that_returns(hint):
    def frame(): ...
    def folder() -> Path: ...
    def named(frame, folder) -> hint: ...
    def show(named): ...

    app = App("test")
    app.source(frame), app.resource(folder), app.task(named), app.sink(show)
    return app


def test_an_older_server_is_named_if_an_annotation_shows_such_a_value():
    older = set(FEATURES) - {"stdlib-types"}
    for hint in (Path, deque[int], dict[str, Decimal] | None):
        features = app_that_returns(hint).graph().features
        assert "fog runs an older release" in shortfall("fog", older, features)
    assert app_that_returns(dict[str, tuple]).graph().features == ()


def test_an_apps_own_codec_for_such_a_type_still_suits_an_older_server():
    app = app_that_returns(Path)
    app.codec(PurePath, str, Path)
    assert app.graph().features == ("own-types",)
    assert encode(Path(), app._type_table())[0] == 2
