"""The handing out of chunks, on a simulated cluster whose workers join when they like."""

import heapq
from collections import Counter, deque

from hypothesis import given, settings
from hypothesis import strategies as st

from mvi_cvx._sweep.dispatch import Dispatch


def simulate(count, joins, told, chunk_size=None):
    """A scenario takes one unit of time. Returns who solved each one, and the copies sent."""
    dispatch, queue, under_way, copies = Dispatch(count, chunk_size, told), deque(), 0, 0
    events = sorted((time, f"worker {k}", None, False) for k, time in enumerate(joins))
    idle, holders, solver = deque(), set(), {}
    while dispatch.waiting or under_way:
        now, worker, indices, solved = heapq.heappop(events)
        idle.append(worker)
        under_way -= indices is not None
        if solved:
            assert solver.keys().isdisjoint(indices)
            solver |= dict.fromkeys(indices, worker)
            dispatch.solved_by(worker)
        elif indices:
            dispatch.handed_back(worker, indices)
        while dispatch.waiting and dispatch.has_room(under_way):
            queue.append(dispatch.take())
            under_way, copies = under_way + 1, copies + queue[-1][1]
        while queue and idle:
            (indices, carries_model), worker = queue.popleft(), idle.popleft()
            holders |= {worker} if carries_model else set()
            solved = worker in holders
            heapq.heappush(events, (now + solved * len(indices) + 0.01, worker, indices, solved))
    assert sorted(solver) == list(range(count))
    return Counter(solver.values()), copies


def test_a_large_cluster_shares_the_work_and_gets_one_copy_each():
    shares, copies = simulate(5000, [0] * 200, told=200)
    assert len(shares) == copies == 200 and max(shares.values()) <= 1.2 * 5000 / 200


def test_workers_that_join_later_are_used():
    shares, copies = simulate(20_000, [0, 0, *range(300, 320)], told=2, chunk_size=20)
    assert len(shares) == 22 and copies <= 2 * 22


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.integers(0, 600), st.lists(st.integers(0, 50), min_size=1, max_size=12), st.booleans())
def test_every_scenario_is_solved_once_with_few_copies(count, joins, size_is_known):
    _, copies = simulate(count, joins, len(joins) if size_is_known else None, chunk_size=2)
    assert copies <= 3 * len(joins)
