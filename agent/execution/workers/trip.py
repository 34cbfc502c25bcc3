"""How one job's values get to a worker and back: large ones in the arena, and the rest in the messages."""

import time
from collections.abc import Mapping, Sequence

from ecomobifog.agent.process.arena import SMALLEST_SHARED_BYTES, Arena, Place
from ecomobifog.agent.protocol.wire import Blob


class Trip:
    """It holds its part of the arena for as long as it exists."""

    def __init__(
        self,
        arena: Arena,
        inputs: Sequence[str],
        values: Mapping[str, Blob],
        keeps: Sequence[str],
        large_bytes: dict[str, int],
    ) -> None:
        """`large_bytes` is the room to lend to each task that has had a large result. This adds to it."""
        self.started_s = time.monotonic()
        self.names: list[str] = []
        self.blobs: list[Blob] = []
        self.shared: dict[str, Place] = {}
        self.rooms: dict[str, Place] = {}
        self._keeps, self._large_bytes = keeps, large_bytes
        self._held: dict[str, memoryview] = {}
        for name in inputs:
            if (value := values.get(name)) is not None:
                if len(value) >= SMALLEST_SHARED_BYTES and (shared := arena.share(value)):
                    self.shared[name], self._held[name] = shared
                    value = b""
                self.names.append(name)
                self.blobs.append(value)
        for name in keeps:
            if (
                name in large_bytes
                and (room := arena.lend(large_bytes[name]))
                and (at := arena.place_of(room))
            ):
                self.rooms[name], self._held[name] = at, room

    def outputs(self, blobs: Sequence[Blob], shared_bytes: Mapping[str, int]) -> dict[str, Blob]:
        outputs = dict(zip(self._keeps, blobs, strict=True))
        for name, value in outputs.items():
            if name in shared_bytes:
                outputs[name] = self._held[name][: shared_bytes[name]]
            elif len(value) >= SMALLEST_SHARED_BYTES:
                # Pages that are never written cost nothing, so the next one may well be larger.
                self._large_bytes[name] = len(value) * 3 // 2
        return outputs
