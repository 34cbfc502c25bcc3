import random

import pytest

from ecomobifog.agent.transport.packets import BadPacket, PacketReader, publish_head


def read(stream, read_bytes):
    got, at = [], 0
    reader = PacketReader(got.append)
    reader.on_message = lambda *message: got.append(message)
    while at < len(stream):
        size_bytes = min(read_bytes(), len(reader.room or stream), len(stream) - at)
        piece, at = stream[at : at + size_bytes], at + size_bytes
        if reader.room:
            reader.room[:size_bytes] = piece
            reader.filled(size_bytes)
        else:
            reader.feed(piece)
    return got


def test_a_head_is_as_the_standard_lays_it_out():
    assert publish_head("é", 16380, True) == b"\x31\x80\x80\x01\x00\x02\xc3\xa9"


@pytest.mark.parametrize("most_bytes", [1, 3, 200, 50_000])
def test_packets_come_out_whole_however_the_stream_is_cut(most_bytes):
    chance = random.Random(most_bytes)
    stream, sent = b"", []
    for size_bytes in (0, 1, 121, 122, 123, 16_377, 16_378, 0):
        topic, payload = "a/é", chance.randbytes(size_bytes)
        stream += publish_head(topic, size_bytes, size_bytes == 1) + payload + b"\xd0\x00\x32\x02ab"
        sent += [(topic, payload), b"\xd0\x00", b"\x32\x02ab"]
    assert read(stream, lambda: chance.randint(1, most_bytes)) == sent


@pytest.mark.parametrize(
    "stream", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x00", b"\x30\x01\x00", b"\x30\x02\0\0", b"\x30\x03\0\x02a"]
)
def test_an_impossible_length_is_refused(stream):
    with pytest.raises(BadPacket):
        read(stream, lambda: 1)
