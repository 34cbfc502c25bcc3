"""The two ways in which drivers reach hardware: kernel files, and commands that may hang."""

import contextlib
import hashlib
import os
import signal
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path

from ecomobifog.agent.places import inert

SYSFS = Path("/sys")

# Takes a command line and a timeout in seconds, and gives the output. Raises OSError.
Runner = Callable[[Sequence[str], float], str]
Clock = Callable[[], float]


def read_word(path: Path) -> str | None:
    """None where the file is absent, denied or busy."""
    try:
        return path.read_text().strip()
    except (OSError, UnicodeDecodeError):
        return None


def read_number(path: Path) -> int | None:
    try:
        return int(read_word(path) or "")
    except ValueError:
        return None


def listing(folder: Path, pattern: str) -> list[Path]:
    """In numeric order, so that policy10 follows policy2. Empty where the folder is denied."""
    try:
        return sorted(folder.glob(pattern), key=lambda path: (len(path.name), path.name))
    except OSError:
        return []


def file_name(name: str) -> str:
    """A user's name as part of a file name, which holds 255 bytes."""
    spelled = inert(name)
    return spelled if len(spelled) <= 200 else hashlib.sha256(spelled.encode()).hexdigest()


def run_command(words: Sequence[str], timeout_s: float) -> str:
    """Raises FileNotFoundError, TimeoutError, or OSError with what a failed command printed."""
    with subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            output, complaint = process.communicate(timeout=timeout_s)
        except BaseException as error:
            # Termux's commands hang in a child of theirs, so the whole group must go.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            if isinstance(error, subprocess.TimeoutExpired):
                raise TimeoutError(f"{words[0]} gave no answer in {timeout_s:g} s") from None
            raise
    if process.returncode:
        said = " ".join((complaint + output).split())[:200]
        raise OSError(f"{words[0]} failed: {said or f'status {process.returncode}'}")
    return output


def vcgencmd(run: Runner, *words: str) -> str:
    """Ask a Raspberry Pi's firmware. Raises OSError with the mend."""
    try:
        output = run(["vcgencmd", *words], 2.0)
        # Some releases print their complaint and still exit with 0.
        if "=" not in output or output.startswith("error"):
            raise OSError(f"vcgencmd failed: {' '.join(output.split())[:200]}")
    except OSError as error:
        if any(sign in str(error) for sign in ("VCHI", "/dev/vcio")):
            mend = "join the group video: `sudo usermod -aG video $USER`, then log in again"
            raise PermissionError(f"{error}; {mend}") from error
        raise
    return output
