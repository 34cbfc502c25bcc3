import random
import struct
import tracemalloc
from collections import Counter

import msgpack
import numpy as np
import pytest

from ecomobifog.tasks.codec import MAX_DEPTH, MAX_OUTLINE_BYTES, MAX_VALUE_BYTES, CodecError, decode, encode

GRID = np.arange(24).reshape(4, 6)
PLAIN = [
    None,
    [True, 1, 1.0, -0.0, float("inf"), float("nan")],
    [2**63, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1, -(2**200)],
    ["", "é" * 300, "caf\udce9.jpg", "\udce9" * 300],
    [b"", b"x" * 300, bytearray(b"ab")],
    [(), ((),), [(1, [2, (3,)])]],
    {1: "a", None: 2, b"k": 3, (1, (2,)): 4, 2**70: 5, 2**71: 6, np.int8(7): 7, np.int8(8): 8},
    {"z": 1, "a": 2},
    [np.float32(1.5), np.float64(2), np.bool_(True), np.str_("é"), np.datetime64("2020-01-02")],
]
ARRAYS = [
    GRID,
    GRID.T,
    GRID[::-1, ::2],
    GRID[:, 0],
    GRID.astype(">f4"),
    GRID > 5,
    GRID * 1j,
    GRID.astype("m8[ms]"),
    np.broadcast_to(np.int16(3), (2, 2)),
    np.array(3.5),
    np.zeros((0, 3), np.uint8),
    np.array(["ab", "é"]),
]


def nested(depth):
    value = 0
    for level in range(depth):
        value = [[value], (value,), {"k": value}][level % 3]
    return value


def framed(outline, bulk=b""):
    return struct.pack("<BI", 1, len(outline)) + outline + bulk


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("value", [*PLAIN, nested(MAX_DEPTH)])
def test_plain_data_keeps_its_types_and_order(value):
    assert repr(decode(encode(value))) == repr(value)


@pytest.mark.parametrize("array", ARRAYS)
def test_arrays_come_back_equal_writable_and_independent(array):
    buffer = bytearray(encode([b"odd", array]))
    copy = decode(memoryview(buffer))[1]
    buffer[:] = bytes(len(buffer))
    np.testing.assert_array_equal(copy, array, strict=True)
    assert type(copy) is np.ndarray
    assert copy.flags.writeable
    assert copy.flags.aligned


def test_the_bytes_do_not_depend_on_memory_layout():
    assert encode(np.asfortranarray(GRID)) == encode(GRID)


def test_a_large_array_is_copied_once_each_way():
    value = {"picture": np.ones(4_000_000, np.uint8)}
    data = encode(value)
    assert peak_bytes(lambda: encode(value)) < 1.3 * len(data)
    assert peak_bytes(lambda: decode(data)) < 1.3 * len(data)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"a": [0, (1, object())]}, r"value\['a'\]\[1\]\[1\] is of type object.*app\.codec\(object"),
        ([np.array([None])], r"value\[0\] is an array of dtype object; use \.astype"),
        (np.zeros(1, "i4,f4"), "dict of its fields"),
        (np.ma.array([1]), "MaskedArray; use numpy.asarray"),
        (type("Tally", (Counter,), {})(), r"use dict\(\.\.\.\)"),
        (print, "turn it into"),
        (nested(MAX_DEPTH + 1), "nested more than 32"),
        (np.broadcast_to(0, (MAX_VALUE_BYTES, 1000)), "64 MiB"),
    ],
)
def test_a_refusal_says_where_and_what_to_do(value, message):
    with pytest.raises(CodecError, match=message):
        encode(value)


def test_a_value_that_holds_itself_is_refused():
    loop = []
    loop.append(loop)
    with pytest.raises(CodecError, match="holds itself"):
        encode(loop)


def test_too_many_small_items_are_refused_both_ways():
    many = ["x" * 200] * (MAX_OUTLINE_BYTES // 200)
    with pytest.raises(CodecError, match="4 MiB"):
        encode(many)
    with pytest.raises(CodecError, match="4 MiB"):
        decode(framed(msgpack.packb(many)))


def test_the_size_limit_is_the_same_both_ways():
    most = MAX_VALUE_BYTES - (len(encode(bytes(1000))) - 1000)
    data = encode(bytes(most))
    assert len(decode(data)) == most
    with pytest.raises(CodecError, match="64 MiB"):
        encode(bytes(most + 1))
    with pytest.raises(CodecError, match="64 MiB"):
        decode(data + b"\0")


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\4" + encode(1)[1:],
        encode(1) + b"\0",
        encode(GRID)[:-1],
        framed(b"\x91" * (MAX_DEPTH + 1) + b"\0"),
        framed(b"\x91" * 5000 + b"\0"),
        framed(b"\xdc\xff\xff" * 30000),
        framed(b"\xdd\xff\xff\xff\xff"),
        framed(b"\x81\x90\0"),
        framed(msgpack.packb([1, msgpack.ExtType(0, b"")])),
        framed(msgpack.packb(msgpack.ExtType(99, b""))),
        framed(msgpack.packb(msgpack.ExtType(5, b"|O 1")), bytes(8)),
        framed(msgpack.packb(msgpack.ExtType(5, b"<f8 -1")), bytes(8)),
        framed(msgpack.packb(msgpack.ExtType(5, b"<f8 100000 1000"))),
    ],
    ids=lambda data: data[:12].hex(),
)
def test_malformed_input_is_refused_without_believing_its_lengths(data):
    def refuse():
        with pytest.raises(CodecError):
            decode(data)

    assert peak_bytes(refuse) < 500_000


def test_fuzzed_input_gives_a_sendable_value_or_a_codec_error():
    rng = random.Random(1)
    seeds = [encode(value) for value in [*PLAIN, *ARRAYS, nested(MAX_DEPTH)]]
    outcomes = Counter()
    for _ in range(20_000):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(min(len(data), 80) + 1)
            patch = rng.choice([rng.randbytes(1), rng.randbytes(1), b"", rng.choice(seeds)[5:12]])
            data[at : at + rng.choice([len(patch), len(patch), 1])] = patch
        try:
            value = decode(data)
        except CodecError:
            outcomes["refused"] += 1
        else:
            encode(value)
            outcomes["read"] += 1
    assert min(outcomes["refused"], outcomes["read"]) > 1000
