"""What a worker is doing, in a small file that it shares with its agent and that outlasts a crash.

The file starts with the name of the task or resource in hand. faulthandler appends the stack to it,
and the worker an exception that ends it.
"""

import faulthandler
import itertools
import mmap
import os
import signal

STACK_SIGNAL = signal.SIGUSR2
_NAME_BYTES, _STACK_BYTES, _MOST_CALLS = 1024, 2**14, 8
_RAISED = "Raised: "
_OUR_CALLERS = ('tasks/runner.py"', 'project/importing.py"', 'execution/workers/main.py"')


class ActivityWriter:
    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._descriptor = descriptor
        self._page = mmap.mmap(descriptor, _NAME_BYTES)
        os.lseek(descriptor, _NAME_BYTES, os.SEEK_SET)
        faulthandler.enable(descriptor, all_threads=False)
        faulthandler.register(STACK_SIGNAL, descriptor, all_threads=False)
        os.register_at_fork(after_in_child=faulthandler.disable)

    def close(self) -> None:
        """In a copy of the worker, which gets a file of its own."""
        faulthandler.unregister(STACK_SIGNAL)
        self._page.close()

    def begin(self, name: str) -> None:
        """An empty name says that no function of the app is running. This makes no system call."""
        text = name.encode()[: _NAME_BYTES - 1] + b"\0"
        self._page[: len(text)] = text

    def die_of(self, error: BaseException) -> None:
        text = f"{_RAISED}{type(error).__name__}: {error}"
        os.write(self._descriptor, text.encode(errors="backslashreplace"))


class ActivityReader:
    def __init__(self) -> None:
        try:
            self.descriptor = os.memfd_create("activity")
        except (AttributeError, OSError):  # Android's Python may lack it.
            import tempfile

            self.descriptor, path = tempfile.mkstemp()
            os.unlink(path)
        os.ftruncate(self.descriptor, _NAME_BYTES)

    def name(self) -> str:
        return os.pread(self.descriptor, _NAME_BYTES, 0).partition(b"\0")[0].decode(errors="replace")

    def forget_stack(self) -> None:
        os.ftruncate(self.descriptor, _NAME_BYTES)
        os.lseek(self.descriptor, _NAME_BYTES, os.SEEK_SET)  # The worker shares this offset.

    def has_whole_stack(self) -> bool:
        return any(map(_is_ours, self._calls()))

    def stack(self) -> str:
        """The app's innermost calls, in a traceback's order, to follow a message. It may be empty."""
        calls = list(itertools.takewhile(lambda call: not _is_ours(call), self._calls()))[:_MOST_CALLS]
        return "\n".join(["; it was at", *reversed(calls)]) if calls else ""

    def exception(self) -> str:
        """The one that ended the worker, if one did."""
        return self._text().partition(_RAISED)[2]

    def close(self) -> None:
        os.close(self.descriptor)

    def _calls(self) -> list[str]:
        return [line for line in self._text().splitlines() if line.startswith("  File ")]

    def _text(self) -> str:
        return os.pread(self.descriptor, _STACK_BYTES, _NAME_BYTES).decode(errors="replace")


def _is_ours(call: str) -> bool:
    return any(caller in call for caller in _OUR_CALLERS)
