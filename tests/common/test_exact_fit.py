"""Whatever `exact_fit` accepts, cattrs must accept too, with the same result."""

import dataclasses
import random
import types
import typing
from collections.abc import Mapping

import pytest

from ecomobifog.agent.protocol.notices import Notice
from ecomobifog.agent.protocol.requests import ReplyHead, Request
from ecomobifog.common.exact_fit import reader
from ecomobifog.common.typed import convert

REQUESTS = Request.__subclasses__()
KINDS = dict.fromkeys([*Notice.__subclasses__(), *REQUESTS, *(kind.reply for kind in REQUESTS), ReplyHead])
ODD = [None, True, 1, 1.5, float("nan"), float("inf"), "", "ab", b"ab", [], [1], ["a"], {}, {"a": 1}, {1: 1}]


def example(kind, is_spoilt):
    """Plain data for a type, with an odd value wherever `is_spoilt` gives a list of one."""
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if odd := is_spoilt():
        return odd[0]
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        fields = dataclasses.fields(kind)
        return {f.metadata.get("rename", f.name): example(hints[f.name], is_spoilt) for f in fields}
    if origin is typing.Literal:
        return args[0]
    if origin in (types.UnionType, typing.Union):
        return example(args[0], is_spoilt)
    if origin in (dict, Mapping):
        return {"k" if args[0] is str else 1: example(args[1], is_spoilt)}
    if origin or hasattr(kind, "_fields"):
        return [example(each, is_spoilt) for each in args or kind.__annotations__.values() if each is not ...]
    return {bool: True, int: 3, float: 0.5}.get(kind, "text")


@pytest.mark.parametrize("kind", KINDS)
def test_no_message_passes_that_cattrs_would_refuse_or_read_otherwise(kind):
    chance = random.Random(0)
    for _ in range(300):
        data = example(kind, lambda: [chance.choice(ODD)] * (chance.random() < 0.04))
        try:
            fitted = reader(kind)(data)
        except Exception:
            continue
        assert repr(fitted) == repr(convert(data, kind))


@pytest.mark.parametrize("kind", Notice.__subclasses__())
def test_every_notice_fits_without_cattrs(kind):
    assert type(reader(kind)(example(kind, list))) is kind
