"""Threads that take turns at their Python.

NumPy lets go of Python's lock for a few microseconds at a time. Two threads that both work on small arrays then wake
each other at every call, and are slower than one. A thread that has the *turn* keeps it until it has LPs to solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock, local


class _Held(local):
    turn: Lock | None = None


_held = _Held()


@contextmanager
def taking_turns(turn: Lock | None) -> Iterator[None]:
    """Run the block while no other thread has this turn, if there is one."""
    try:
        _take(turn)
        yield
    finally:
        _give_up()


@contextmanager
def out_of_turn() -> Iterator[None]:
    """For work that seldom needs Python's lock. The caller must hold no lock that another in the turn may want."""
    turn = _give_up()
    try:
        yield
    finally:
        _take(turn)


def _take(turn: Lock | None) -> None:
    if turn:
        turn.acquire()
        _held.turn = turn


def _give_up() -> Lock | None:
    turn, _held.turn = _held.turn, None
    if turn:
        turn.release()
    return turn
