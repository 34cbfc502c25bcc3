"""WiFi signal strength and power save, where the system gives them."""

import contextlib
import os
import socket
import struct
from pathlib import Path

# From linux/wireless.h: a struct iwreq holds an interface's name, and then an iw_param with `disabled`.
_SIOCGIWPOWER, _IWREQ = 0x8B2D, struct.Struct("16s5x?10x")


def signal_dbm(proc: Path = Path("/proc")) -> dict[str, float]:
    """By interface. Empty where there is no WiFi, or reading is denied, as on Android."""
    try:
        rows = [line.split() for line in (proc / "net/wireless").read_text().splitlines()[2:]]
        levels = {row[0].rstrip(":"): float(row[3].rstrip(".")) for row in rows}
    except (OSError, ValueError, IndexError):
        return {}
    # An interface with no association reads -256 or 0, and some drivers give a percentage.
    return {name: level for name, level in levels.items() if -200 < level < 0}


def power_save() -> dict[str, bool]:
    """Whether it is on, by interface. Empty where there is no WiFi, or asking is denied."""
    found = {}
    with contextlib.suppress(OSError, ImportError), socket.socket(type=socket.SOCK_DGRAM) as handle:
        import fcntl

        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):
                reply = fcntl.ioctl(handle, _SIOCGIWPOWER, _IWREQ.pack(os.fsencode(name), False))
                found[name] = not _IWREQ.unpack(reply)[1]
    return found
