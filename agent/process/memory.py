"""Give back the memory that a process no longer uses."""

import contextlib
import ctypes
import gc


def release_unused() -> None:
    gc.collect()
    release_free_pages()


def release_free_pages() -> None:
    with contextlib.suppress(OSError, AttributeError):  # glibc would keep the freed pages.
        ctypes.CDLL(None).malloc_trim(0)
