import asyncio
from collections import Counter

from ecomobifog.agent.protocol.wire import Message
from ecomobifog.agent.transport.channel import Channel


def test_a_message_begun_at_a_crawl_speeds_up_when_the_script_lifts_the_limit():
    class Recovering:
        size_limit = None

        def write(self, topic, pieces):
            channel.cap_bps = None

    channel = Channel(Recovering(), "topic", Counter())
    channel.cap_bps = 200_000  # 160 s for the whole message
    sent = asyncio.run(asyncio.wait_for(channel.send(Message("data", {}, [bytes(4_000_000)])), 60))
    assert sent > 4_000_000
