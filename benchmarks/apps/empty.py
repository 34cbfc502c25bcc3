"""Nine tasks in a chain that do nothing, so that a frame's time is the runtime's own."""

import itertools
from collections.abc import Iterator

from ecomobifog.tasks import App

app = App("empty")


@app.source
def t0() -> Iterator[int]:
    return itertools.count()


@app.task
def t1(t0: int) -> int:
    return t0


@app.task
def t2(t1: int) -> int:
    return t1


@app.task
def t3(t2: int) -> int:
    return t2


@app.task
def t4(t3: int) -> int:
    return t3


@app.task
def t5(t4: int) -> int:
    return t4


@app.task
def t6(t5: int) -> int:
    return t5


@app.task
def t7(t6: int) -> int:
    return t6


@app.task
def t8(t7: int) -> int:
    return t7


@app.task
def t9(t8: int) -> int:
    return t8


@app.sink
def end(t9: int) -> None:
    pass
