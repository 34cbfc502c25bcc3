import os

import pytest

from ecomobifog.agent.process import arena as module
from ecomobifog.agent.process.arena import Arena, ArenaAccess

MIB = 2**20


@pytest.fixture
def timers():
    return []


@pytest.fixture
def arena(timers):
    made = Arena(lambda delay_s, call: timers.append(call))
    yield made
    made.close()


def test_a_region_is_lent_again_only_when_the_last_slice_of_it_is_gone(arena):
    room = arena.lend(MIB)
    first, piece = arena.place_of(room), room[5:9]
    piece[:] = b"kept"
    del room
    other = arena.lend(MIB)
    other[:] = bytes(MIB)
    assert ArenaAccess(arena.descriptor).view(arena.place_of(piece)) == b"kept"
    del piece
    assert arena.place_of(arena.lend(MIB - 7)).region_at == first.region_at


def test_a_full_arena_lends_nothing_until_views_are_dropped(arena):
    held = [arena.lend(MIB) for _ in range(module.MOST_REGIONS)]
    assert all(held)
    assert arena.share(bytes(MIB)) is None
    held.pop()
    assert len(arena.lend(4 * MIB)) == 4 * MIB
    assert arena.lend(module.MOST_BYTES + 1) is None


def test_idle_pages_go_back_to_the_kernel_and_then_nothing_wakes_the_agent(arena, timers, monkeypatch):
    monkeypatch.setattr(module, "IDLE_S", 0)
    _, kept = arena.share(b"k" * MIB)
    arena.share(b"x" * 4 * MIB)
    timers.pop()()
    assert (os.fstat(arena.descriptor).st_blocks * 512, bytes(kept)) == (MIB, b"k" * MIB)
    del kept
    timers.pop()()
    assert (os.fstat(arena.descriptor).st_blocks, timers) == (0, [])
    assert arena.share(bytes(MIB)) is not None


def test_the_file_has_no_name_to_outlive_a_kill_and_cannot_be_shrunk(arena):
    arena.lend(MIB)
    assert os.fstat(arena.descriptor).st_nlink == 0
    with pytest.raises(PermissionError):
        os.ftruncate(arena.descriptor, 0)
