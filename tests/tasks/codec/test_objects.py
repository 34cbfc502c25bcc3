import io
import os
import random
import struct
import subprocess
import sys
from collections import Counter, namedtuple
from dataclasses import InitVar, dataclass, field
from enum import Enum, Flag, IntFlag, StrEnum, auto
from fractions import Fraction
from functools import cached_property
from pathlib import Path, PurePath
from typing import NamedTuple

import msgpack
import numpy as np
import pytest
from PIL import Image

from ecomobifog.tasks import SKIP, App, AppError
from ecomobifog.tasks.codec import MAX_DEPTH, CodecError, decode, encode


@dataclass(frozen=True, slots=True)
class Box:
    side: object
    area: int = field(init=False, default=0)


@dataclass
class Doubled:
    number: int
    scale: InitVar[int]
    later: int = field(init=False, repr=False)

    class Unit(Enum):
        METRE = object()

    def __post_init__(self, scale):
        self.number *= scale
        self.note = "not a field"

    @cached_property
    def lock(self):
        return object()


@dataclass
class Bag(dict):
    name: str


class Point(NamedTuple):
    x: int
    y: object = None


Pair = namedtuple("Twins", "left right")
Colour = StrEnum("Colour", "RED GREEN")
Bits = IntFlag("Bits", "LOW HIGH")


class Side(Flag):
    LEFT = auto()
    RIGHT = auto()


APP = App("types")
APP.codec(PurePath, str, Path)
APP.codec(Fraction, Fraction.as_integer_ratio, lambda pair: Fraction(*pair))
TYPES = APP._type_table()
OBJECTS = [
    Box(Point(1, [Box("é" * 300)])),
    {Box(1): Pair(1, ()), Point(2): {3}, frozenset({(1, 2)}): set()},
    [Colour.RED, Doubled.Unit.METRE, Side.LEFT | Side.RIGHT, Side(0), Bits(9), ~Bits.LOW],
    [Path("a/b"), Fraction(1, 3)],
]


def sent(value):
    return decode(encode(value, TYPES), TYPES)


def framed(outline, version=2):
    packed = msgpack.packb(outline)
    return struct.pack("<BI", version, len(packed)) + packed


def mark(name):
    return msgpack.ExtType(7, name.encode())


@pytest.mark.parametrize("value", OBJECTS)
def test_objects_come_back_as_they_were_in_the_second_format(value):
    assert (sent(value), repr(sent(value))) == (value, repr(value))
    assert encode(value, TYPES)[0] == 2


def test_plain_values_keep_the_bytes_of_the_first_release():
    value = {"a": (1, -2.5, None), 2**70: [np.arange(2, dtype="<i2"), bytearray(b"x"), "é"]}
    assert encode(value, TYPES).hex() == (
        "012a00000082a16194c7000001cbc004000000000000c0d6010900000093c705"
        "053c69322032d60401000000a2c3a90000000000000000400000010078"
    )


def test_a_dataclass_keeps_its_attributes_and_is_not_initialised_twice():
    value = Doubled(3, 2)
    assert value.lock
    assert vars(sent(value)) == {"number": 6, "note": "not a field"}
    value.later = 7
    assert sent(value).later == 7


def test_a_set_has_the_same_bytes_under_any_hash_seed():
    code = """
import sys
from ecomobifog.tasks.codec import decode, encode
value = {*"abcdefgh", *(letter * 300 for letter in "abcd"), 1, (2, "x"), frozenset("xyz"), frozenset("uvw")}
assert decode(encode(value)) == value and not {"PIL", "torch"} & set(sys.modules)
print(encode(value).hex())
"""
    runs = [
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    ]
    assert runs[0] == runs[1]


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "PA", "RGB", "RGBA", "CMYK", "HSV", "I", "I;16", "F"])
@pytest.mark.parametrize("size", [(11, 3), (0, 2)])
def test_an_image_keeps_its_mode_and_pixels(mode, size):
    image = Image.frombytes(mode, size, random.Random(0).randbytes(200))
    copy = sent(image)
    assert (copy.mode, copy.size, copy.tobytes()) == (mode, size, image.tobytes())


@pytest.mark.parametrize("kind", ["PNG", "GIF", None])
def test_an_image_keeps_its_palette_and_transparency(kind):
    image = Image.frombytes("RGBA", (8, 8), random.Random(0).randbytes(256)).quantize(5)
    if kind:
        image.save(file := io.BytesIO(), kind, transparency=2)
        image = Image.open(file)
    assert sent(image).convert("RGBA").tobytes() == image.convert("RGBA").tobytes()


@pytest.mark.torch
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cpu_tensors_travel_and_others_are_refused():
    import torch

    grid = torch.arange(12.0).reshape(3, 4)
    tensors = [grid.T, grid[::2, 1], grid[:1, 1], grid[0, 1], grid[:0], grid > 3, grid[0].expand(2, 4)]
    tensors += [grid.bfloat16().T, (grid * 1j).conj(), grid.long(), 2 * torch.nn.Parameter(grid)]
    for tensor in tensors:
        copy = sent([b"odd", tensor])[1]
        torch.testing.assert_close(copy, tensor, rtol=0, atol=0)
        assert (copy.requires_grad, copy.is_leaf) == (tensor.requires_grad, True)
    assert encode(grid.T) == encode(grid.T.contiguous())
    for tensor, message in [
        (grid.to("meta"), r"on the device 'meta'; use \.cpu"),
        (grid.to_sparse(), "to_dense"),
        (torch.quantize_per_tensor(grid, 1, 0, torch.qint8), "dequantize"),
        (grid[0, 0].expand(2**40), "64 MiB"),
    ]:
        with pytest.raises(CodecError, match=message):
            encode(tensor)


def local_dataclass():
    @dataclass
    class Local: ...

    return Local()


def boxes(depth):
    return Box(boxes(depth - 1)) if depth else 0


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([Box(Point(1, object()))], r"value\[0\]\.side\.y is of type object"),
        (Box(SKIP), r"value\.side is SKIP"),
        ({SKIP}, "value<in a set> is SKIP"),
        (local_dataclass(), r"Local; define it at the top level.*app\.codec\(Local"),
        (Bag("hides a dict"), "of type Bag"),
        (boxes(MAX_DEPTH + 1), "nested more than 32"),
    ],
)
def test_a_refusal_says_where_and_what_to_do(value, message):
    with pytest.raises(CodecError, match=message):
        encode(value, TYPES)


def test_the_depth_limit_is_the_same_both_ways():
    assert sent(boxes(MAX_DEPTH)) == boxes(MAX_DEPTH)
    outline = 0
    for _ in range(MAX_DEPTH + 1):
        outline = [mark(":Box"), outline, 0]
    with pytest.raises(CodecError, match="nested more than 32"):
        decode(framed(outline), TYPES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (framed([mark("this.py:Zen")]), "neither defines nor registers"),
        (framed([mark(":Fraction"), 1]), "neither defines nor registers"),
        (framed([mark("set")], version=1), "malformed"),
        (framed([1, mark("set")]), "malformed"),
        (framed([mark(":Box"), 1]), "malformed"),
        (framed([mark("image"), "RGB", 30000, 30000, b"", None, None, {}]), "cut short"),
        (framed([mark("codec Fraction"), [1, 0]]), r"decode function of app\.codec\(Fraction.*ZeroDivision"),
    ],
    ids=range(7),
)
def test_a_receiver_builds_only_what_its_own_app_knows(data, message):
    with pytest.raises(CodecError, match=message):
        decode(data, TYPES)
    assert "this" not in sys.modules


def test_damaged_objects_give_a_value_or_a_codec_error():
    rng, outcomes = random.Random(1), Counter()
    seeds = [encode(value, TYPES) for value in [*OBJECTS, Image.new("P", (2, 2))]]
    for _ in range(5000):
        data = bytearray(rng.choice(seeds))
        data[rng.randrange(len(data))] = rng.randrange(256)
        try:
            decode(data, TYPES)
            outcomes["read"] += 1
        except CodecError:
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1j, str, complex), "takes a class and two functions"),
        ((np.ndarray, list, np.array), "cannot change how ndarray is sent"),
        ((Fraction, str, Fraction), "twice for Fraction"),
        ((complex, lambda z: z, complex), r"source 'frame'.*left as it is by the encode function"),
        ((complex, float, complex), r"source 'frame'.*encode function of app\.codec\(complex.*TypeError"),
        ((complex, str, int), r"sink 'show' cannot read 'frame'.*decode function"),
    ],
)
def test_a_bad_codec_is_named(arguments, message):
    def frame():
        yield 1j

    def show(frame): ...

    def run():
        app.codec(*arguments)
        app.run()

    app = App("bad")
    app.source(frame)
    app.sink(show)
    app.codec(Fraction, str, Fraction)
    assert app.graph().features == ("skip", "own-types")
    with pytest.raises(AppError, match=message):
        run()
