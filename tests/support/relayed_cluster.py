"""One Mosquitto behind three relays. To a client it is a cluster, and it starts in milliseconds."""

import asyncio
import contextlib

from device_broker import free_port


class Member:
    def __init__(self, broker_port):
        self.port, self.down_bytes = free_port(), 0
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._broker_port, self._thawed, self._writers = broker_port, asyncio.Event(), []

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.thaw()

    def refuse_connections(self):
        self._server.close()

    def kill(self):
        self.refuse_connections()
        for writer in self._writers:
            writer.transport.abort()
        self.thaw()

    def freeze(self):
        self._thawed.clear()

    def thaw(self):
        self._thawed.set()

    async def _serve(self, reader, writer):
        with contextlib.suppress(asyncio.CancelledError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._broker_port)
            self._writers += [writer, far_writer]
            await asyncio.gather(self._pump(reader, far_writer, 0), self._pump(far_reader, writer, 1))

    async def _pump(self, reader, writer, counts):
        with contextlib.closing(writer):
            with contextlib.suppress(OSError):
                while data := await reader.read(2**16):
                    await self._thawed.wait()
                    self.down_bytes += counts * len(data)
                    writer.write(data)
            await self._thawed.wait()


@contextlib.asynccontextmanager
async def relayed_cluster(broker_port):
    members = [Member(broker_port) for _ in range(3)]
    for member in members:
        await member.start()
    try:
        yield members
    finally:
        for member in members:
            member.kill()
