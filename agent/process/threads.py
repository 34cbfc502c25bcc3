"""How many threads the numerical libraries of a process may use."""

import gc
import os
import sys
from collections.abc import Collection
from typing import Any
from weakref import WeakKeyDictionary

ONNX_THREADS = "ORT_INTRA_OP_NUM_THREADS"


def thread_limits(threads: int) -> dict[str, str]:
    """The environment for a new process. Each library would otherwise start a thread for every core."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")
    return dict.fromkeys((*names, ONNX_THREADS), str(threads))


def onnx_sessions() -> list[Any]:
    session = getattr(sys.modules.get("onnxruntime"), "InferenceSession", None)
    return [each for each in gc.get_objects() if issubclass(type(each), session)] if session else []


class Threads:
    """Changes the limit in a worker that is running, so that it keeps its states and resources.

    An ONNX Runtime session's threads are fixed when it is made. So it is made again for each count, and
    the object that the app holds is given the insides of one or another.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._count = most if os.environ[ONNX_THREADS] == str(most) else None
        self._counts: set[int] = set()
        self._pools: Any = None
        self._sessions: WeakKeyDictionary[Any, dict[int, dict[str, Any]]] = WeakKeyDictionary()

    def prepare(self, count: int) -> None:
        """Before and after loading, so that `use` is quick for every count that was prepared."""
        if self._most == 1:
            return
        self._counts.add(count)
        self._pools = None
        self.find_sessions()
        for each in self._counts:
            self._set_sessions(each)
        self._count = None
        self.use(count)

    def find_sessions(self) -> None:
        """One for which the app chose a number of threads, or an accelerator, is left as it is."""
        for session in onnx_sessions():
            if "_sess" in vars(session) and session.get_providers() == ["CPUExecutionProvider"]:
                chosen = session.get_session_options().intra_op_num_threads
                if not chosen or hasattr(session, "our_options"):
                    self._sessions.setdefault(session, {int(os.environ[ONNX_THREADS]): dict(vars(session))})

    def use(self, count: int) -> None:
        if count == self._count:
            return
        from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

        self._count, self._pools = count, self._pools or ThreadpoolController()
        self._set_sessions(count)
        self._pools.limit(limits=count)
        if cv2 := sys.modules.get("cv2"):
            cv2.setNumThreads(count)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(count)

    def keep_only(self, counts: Collection[int]) -> None:
        """For sessions that are loaded later. Those already made stay, since making one stalls the stream."""
        self._counts.intersection_update(counts)
        if self._counts:
            self.use(min(self._counts))

    def _set_sessions(self, count: int) -> None:
        os.environ.update(thread_limits(count))  # also for the libraries that are imported later
        for session, forms in self._sessions.items():
            if count not in forms:
                if options := getattr(session, "our_options", None):
                    options.intra_op_num_threads = count
                try:
                    session.set_providers(session.get_providers())
                    forms[count] = dict(vars(session))
                except Exception as error:  # Its file may be gone.
                    print(f"an ONNX session cannot be given {count} threads: {error}", file=sys.stderr)
                    forms[count] = next(iter(forms.values()))
            vars(session).update(forms[count])
