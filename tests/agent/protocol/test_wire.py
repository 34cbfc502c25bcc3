import random
from collections import Counter

import msgpack
import pytest

from ecomobifog.agent.protocol import messages, wire
from ecomobifog.agent.protocol.wire import Assembler, Malformed, Message

DATA = {
    **{"run": "r", "plan": 1, "frame": 2, "ticket": 3, "patient": False, "names": ["a", "b"], "sent_s": 1.5},
    "tasks": [["fog", "a", 1.0, 0.1, 0.1, 0.1, 10, 1e9, 1.0]],
    "transfers": [["mobile", "fog", 1, 10, 0.5, 0.6, 0.1]],
}


def chunk(boot, sequence, offset, total, pieces):
    return b"".join([wire.CHUNK_HEAD.pack(boot, sequence, offset, total), *pieces])


def chunks(message, size, boot=1, first=1):
    parts = wire.pack(message)
    total = sum(map(len, parts))
    return [
        chunk(boot, n, offset, total, wire.cut(parts, offset, size))
        for n, offset in enumerate(range(0, total, size), first)
    ]


def feed(assembler, payloads):
    return [wire.unpack(whole) for payload in payloads if (whole := assembler.feed(payload)) is not None]


@pytest.mark.parametrize("size", [1, 7, 64, 10_000])
def test_a_message_survives_any_chunk_size(size):
    blobs = [random.Random(0).randbytes(300), b"", b"x" * 64]
    [got] = feed(Assembler(Counter()), chunks(Message("data", DATA, blobs), size))
    assert (got.kind, got.fields, list(map(bytes, got.blobs))) == ("data", DATA, blobs)


def test_a_heartbeat_may_overtake_a_long_message():
    parts = wire.pack(Message("long", {}, [bytes(100)]))
    total = sum(map(len, parts))
    one, two = wire.cut(parts, 0, 80), wire.cut(parts, 80, 80)
    payloads = [
        chunk(1, 1, 0, total, one),
        *chunks(Message("beat", {}), 99, first=2),
        chunk(1, 3, 80, total, two),
    ]
    assert [message.kind for message in feed(Assembler(Counter()), payloads)] == ["beat", "long"]


def test_a_lost_chunk_is_a_gap_and_never_a_wrong_message():
    assembler, payloads = Assembler(dropped := Counter()), chunks(Message("long", {}, [bytes(100)]), 30)
    assert feed(assembler, [payloads[0], *payloads[2:]]) == []
    assert assembler.gaps == 1
    assert dropped["incomplete"] == len(payloads) - 2


def test_repeated_stale_oversized_and_malformed_chunks_are_counted_and_dropped():
    assembler = Assembler(dropped := Counter())
    [old], [new] = chunks(Message("beat", {}), 99), chunks(Message("beat", {}), 99, boot=2)
    huge = chunk(2, 2, 0, wire.MAX_MESSAGE_BYTES + 1, [b"x"])
    assert len(feed(assembler, [old, old, new, old, huge, b"junk"])) == 2
    assert dropped == {"repeated": 1, "stale": 1, "oversized": 1, "malformed": 1}


@pytest.mark.parametrize(
    "change",
    [{"plan": "1"}, {"sent_s": float("nan")}, {"names": [1]}, {"tasks": [["fog"]]}, {"ticket": None}],
)
def test_a_field_of_the_wrong_shape_is_refused(change):
    assert (
        messages.decode(Message("data", DATA | {"added in a later release": 1}, [b"", b""])).plan
        == DATA["plan"]
    )
    with pytest.raises(Malformed):
        messages.decode(Message("data", DATA | change, [b"", b""]))


def test_deep_nesting_is_refused_without_a_recursion_error():
    head = b"\x93" + msgpack.packb("data") + b"\x91" * 100_000
    with pytest.raises(Malformed):
        wire.unpack(len(head).to_bytes(4) + head)


def test_fuzzed_chunks_raise_nothing_but_malformed():
    rng, outcomes = random.Random(5), Counter()
    [valid] = chunks(Message("data", DATA, [b"abc", b"defg"]), 10_000)
    for _ in range(20_000):
        payload = bytearray(valid)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(payload))
            payload[at : at + rng.choice([0, 1, 1, 1, 5])] = rng.randbytes(rng.choice([0, 1, 1, 1, 5]))
        try:
            for message in feed(Assembler(outcomes), [bytes(payload)]):
                messages.decode(message)
                outcomes["accepted"] += 1
        except Malformed:
            outcomes["refused"] += 1
    assert min(outcomes[kind] for kind in ("accepted", "refused", "malformed", "oversized")) > 50
