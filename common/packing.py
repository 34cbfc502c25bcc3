"""`msgpack.packb`, without making a packer and its buffer for each call."""

from collections.abc import Callable
from typing import Any

import msgpack

# A packer keeps the largest buffer that it ever needed.
_KEPT_BYTES = 2**18


def packer(**options: Any) -> Callable[[object], bytes]:
    """Takes the options of `msgpack.Packer`. Any thread may call the result."""
    idle: list[Any] = []

    def pack(value: object) -> bytes:
        try:
            taken = idle.pop()
        except IndexError:
            taken = msgpack.Packer(**options)
        packed: bytes = taken.pack(value)
        if len(packed) <= _KEPT_BYTES:
            idle.append(taken)
        return packed

    return pack
