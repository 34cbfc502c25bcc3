"""The limits, versions and errors of encoded values."""

MAX_VALUE_BYTES = 64 << 20
MAX_DEPTH = 32
# One byte of outline can become a Python object of 70, so the outline has a tighter limit of its own.
MAX_OUTLINE_BYTES = 4 << 20

# A value has the lowest version that holds its types, so an older release reads it or says that it cannot.
PLAIN_VERSION, OBJECTS_VERSION, STDLIB_VERSION = 1, 2, 3

TOO_BIG = f"it is over the limit of {MAX_VALUE_BYTES >> 20} MiB; compress it, or send a part in each frame"
TOO_MANY = f"its small items are over the limit of {MAX_OUTLINE_BYTES >> 20} MiB; put them in a NumPy array"
TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep, or holds itself; flatten it"


class CodecError(ValueError):
    """A value cannot be sent, or bytes do not hold a value."""


class Unsendable(Exception):
    """Collects the path to the offending item on its way up, so that good values pay nothing for it."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.path = ""
