"""Values to bytes and back. No pickle: decoding runs no code of the sender's.

The layout is a header, the value's outline in msgpack, and then the bulk (arrays, long bytes and long
text) raw, in the order in which the outline mentions it. Bulk is thus copied once each way.

An object, such as a set or a dataclass, is a list that starts with its type's name. The receiver looks
that name up in a table of its own.
"""

from .encoding import decode, encode, encode_parts, is_plain
from .format import MAX_DEPTH, MAX_OUTLINE_BYTES, MAX_VALUE_BYTES, CodecError
from .objects import STANDARD_TYPES, CustomCodec, TypeTable

__all__ = [
    "MAX_DEPTH",
    "MAX_OUTLINE_BYTES",
    "MAX_VALUE_BYTES",
    "STANDARD_TYPES",
    "CodecError",
    "CustomCodec",
    "TypeTable",
    "decode",
    "encode",
    "encode_parts",
    "is_plain",
]
