"""Where a node keeps its files, and how a user-supplied name is escaped for use in them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO
from urllib.parse import quote

from ecomobifog.common.digest import sha256_hex


def escape_name(name: str) -> str:
    """Escape a name with %XX, so that it is safe as a topic level, file name, cgroup or user name."""
    spelled = quote(name, safe="").replace(".", "%2E").replace("~", "%7E")
    return "%2D" + spelled[1:] if spelled.startswith("-") else spelled


def file_name(name: str) -> str:
    """A user-supplied name as part of a file name, which is limited to 255 bytes."""
    spelled = escape_name(name)
    return spelled if len(spelled) <= 200 else sha256_hex(spelled.encode())


def state_dir() -> Path:
    """Profiles and undo records live here. systemd sets STATE_DIRECTORY for a unit."""
    if chosen := os.environ.get("ECOMOBIFOG_STATE") or os.environ.get("STATE_DIRECTORY"):
        return Path(chosen)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "ecomobifog"


def lock_path(testbed: str, node: str) -> Path:
    """A running node holds this file locked. It stays when the node ends."""
    return state_dir() / "locks" / escape_name(f"{testbed}/{node}")[-200:]


def history_dir() -> Path:
    """What runs have learned of their apps. A lab has a state folder of its own, but keeps this one."""
    return Path(os.environ.get("ECOMOBIFOG_HISTORY") or state_dir() / "history")


def write_whole(path: Path, text: str, mode: int = 0o644) -> None:
    with replacing(path, mode) as file:
        file.write(text)


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o644) -> Iterator[TextIO]:
    """Replace a file so that a crash or a full disk leaves the old one or the new one, never half of one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.parent / f".partial-{os.urandom(8).hex()}"  # Importing tempfile costs an agent 0.8 MB.
    descriptor = os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            os.fchmod(descriptor, mode)
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(scratch, path)
    except BaseException:
        os.unlink(scratch)
        raise
