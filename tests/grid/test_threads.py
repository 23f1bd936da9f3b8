import threading

import pytest

from grid import threads
from grid.threads import map_on_threads


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)


def test_pieces_run_at_once_and_keep_their_order():
    both_have_begun = threading.Barrier(2, timeout=30)
    assert map_on_threads(lambda piece: (both_have_begun.wait(), piece)[1], "abcd") == list("abcd")


def test_a_piece_may_have_pieces_of_its_own():
    assert map_on_threads(lambda word: map_on_threads(str.upper, word), ["ab", "cd"]) == [["A", "B"], ["C", "D"]]


def test_an_error_arrives_only_when_no_work_is_left_running():
    has_failed = threading.Event()
    finished = []

    def work(piece):
        if piece == "fails":
            has_failed.set()
            raise OSError("disk full")
        has_failed.wait(30)
        finished.append(sum(range(10**6)))

    with pytest.raises(OSError, match="disk full"):
        map_on_threads(work, ["fails", "goes on"])
    assert len(finished) == 1
