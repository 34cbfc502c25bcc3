"""The only code that starts or stops a child process. It needs no multiprocessing, which Android may lack."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any, Literal, NamedTuple

PIPE, DEVNULL = subprocess.PIPE, subprocess.DEVNULL
# Names the process that a command must not outlive. `service.run_until_signalled` reads it.
PARENT_VARIABLE = "ECOMOBIFOG_PARENT"
STOP_TIMEOUT_S = 15.0
_PR_SET_CHILD_SUBREAPER = 36
_adopters: list[None] = []

Process = subprocess.Popen[bytes]
# A file, a descriptor, PIPE or DEVNULL. None shares the parent's.
Redirect = IO[Any] | int | None
# "group": a process group of its own, so that Ctrl-C is the parent's to handle.
# "session": a session of its own, which also cuts it off from the terminal.
# "foreground": the parent's group, for a child that may ask for a password. Not for `kill` or `stop`.
Isolation = Literal["group", "session", "foreground"]


class Completed(NamedTuple):
    status: int
    stdout: str
    stderr: str


class Adopted:
    """A child that came from `fork_for_grandparent`, with what `kill` and a wait need of a Process."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.returncode: int | None = None
        self._waiting = threading.Lock()

    def wait(self) -> int:
        with self._waiting:
            if self.returncode is None:
                self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
            return self.returncode


def python_module(module: str, python: str = sys.executable) -> list[str]:
    # -P keeps the working folder off the path, where a user's file could shadow a library.
    return [python, "-P", "-m", module]


def tied_to_parent() -> dict[str, str]:
    """The environment that makes an `ecomobifog` command stop cleanly, even if this process is killed."""
    return {PARENT_VARIABLE: str(os.getpid())}


def start(
    words: Sequence[str],
    *,
    stdin: Redirect = DEVNULL,
    stdout: Redirect = None,
    stderr: Redirect = None,
    env: Mapping[str, str] | None = None,
    pass_fds: Sequence[int] = (),
    isolation: Isolation = "group",
) -> Process:
    """`env` is added to this process's environment. Pipes are unbuffered.

    The child gets no descriptor but those named here, so it cannot hold a dead agent's undo journal locked.
    """
    # Only the service itself may tell systemd that it is ready.
    inherited = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    return subprocess.Popen(
        words,
        bufsize=0,
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        env={**inherited, **(env or {})},
        pass_fds=pass_fds,
        process_group=0 if isolation == "group" else None,
        start_new_session=isolation == "session",
    )


def fork_for_grandparent() -> int:
    """As os.fork, but the copy leads a group of its own, and is a child of this process's parent.

    That parent must be `adopting`. The copy then lives and ends apart from this process.
    """
    reading, writing = os.pipe()
    with open(reading, "rb", 0) as news, open(writing, "wb", 0) as tell, _unaccounted_children():
        if middle := os.fork():
            tell.close()
            _wait_for(middle)
            if not (pid := news.read(32)):
                raise OSError("no process could be started")
            return int(pid)
        middle = os.getpid()
        try:
            if copy := os.fork():
                os.setpgid(copy, copy)
                tell.write(b"%d" % copy)
        finally:
            if os.getpid() == middle:
                os._exit(0)
    while os.getppid() == middle:
        time.sleep(0.001)
    return 0


def rehearse_fork() -> None:
    """Have libraries do what they do before a fork."""
    with _unaccounted_children():
        _wait_for(os.fork() or os._exit(0))


@contextlib.contextmanager
def adopting() -> Iterator[None]:
    """Raises OSError. It is kept short, since any other orphan would be ours too, and never be reaped."""
    _set_subreaper(True)
    _adopters.append(None)
    try:
        yield
    finally:
        _adopters.pop()
        _set_subreaper(bool(_adopters))


def run(words: Sequence[str], timeout_s: float | None = None, stdin: str | None = None) -> Completed:
    """Run a command to its end. Raises FileNotFoundError or TimeoutError."""
    source = DEVNULL if stdin is None else PIPE
    with start(words, stdin=source, stdout=PIPE, stderr=PIPE, isolation="session") as process:
        try:
            printed = process.communicate(stdin.encode() if stdin else None, timeout_s)
        except BaseException as error:
            # Termux's commands hang in a child of theirs, so the group goes even if its leader has ended.
            _kill_group(process)
            if isinstance(error, subprocess.TimeoutExpired):
                raise TimeoutError(f"{words[0]} gave no answer in {timeout_s:g} s") from None
            raise
    return Completed(process.returncode, *(data.decode(errors="replace") for data in printed))


def run_in_foreground(words: Sequence[str], stdout: Redirect = None) -> int:
    """Run a command that may talk to the user, and return its exit status."""
    with start(words, stdin=None, stdout=stdout, isolation="foreground") as process:
        try:
            return process.wait()
        finally:
            process.kill()  # if the wait was interrupted


def read_output(process: Process, tick: Callable[[], None], interval_s: float) -> bytes:
    """Wait for a process to end, calling `tick` meanwhile. Returns what it wrote to its stdout pipe."""
    while True:
        try:
            return process.communicate(timeout=interval_s)[0]
        except subprocess.TimeoutExpired:
            tick()


def stop(processes: Sequence[Process], timeout_s: float = STOP_TIMEOUT_S) -> None:
    """Ask each to end, so that it can undo its settings, and kill those that do not."""
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)
    give_up_s = time.monotonic() + timeout_s
    for process in processes:
        wait_or_kill(process, max(give_up_s - time.monotonic(), 0))


def wait_or_kill(process: Process, timeout_s: float) -> None:
    try:
        process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        kill(process)
        process.wait()


def kill(process: Process | Adopted) -> None:
    """Kill a process and the rest of its group, without waiting."""
    if process.returncode is None:  # Once it is reaped, its id may be another's.
        _kill_group(process)


def describe_exit(status: int) -> str:
    return f"exited with status {status}" if status >= 0 else f"was ended by signal {-status}"


def _set_subreaper(on: bool) -> None:
    import ctypes

    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    if prctl is None or prctl(_PR_SET_CHILD_SUBREAPER, int(on), 0, 0, 0):
        raise OSError("this system lets no process adopt another")


@contextlib.contextmanager
def _unaccounted_children() -> Iterator[None]:
    """The kernel reaps them, so that their CPU time is not added to ours."""
    handler = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL if handler is None else handler)


def _wait_for(pid: int) -> None:
    with contextlib.suppress(ChildProcessError):
        os.waitpid(pid, 0)


def _kill_group(process: Process | Adopted) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
