"""Keeping the processes of a `jax.distributed` run in step.

Every process runs the trainer and holds all cuts, and `crew.py` shares the LPs among them. Whatever can differ between
them, such as a clock, a signal or a count of cores, passes through `gather` before it decides anything.
"""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmsp.errors import JaxmspError

Arrays = tuple[np.ndarray, ...]

MESSAGE_BYTES = 8192  # one size for all small messages, so one compilation
SLOW_BYTES = 2**17  # from here padding takes longer to send than a message takes to start
_LOST_CONTACT = re.compile("gloo|nccl|coordination service", re.IGNORECASE)
_is_alone = ContextVar("is_alone", default=False)


class LostProcessError(JaxmspError):
    """Another process of the run has ended, or cannot be reached."""


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() and not _is_alone.get() else 1


def index() -> int:
    return 0 if count() == 1 else jax.process_index()


@contextmanager
def alone() -> Iterator[None]:
    """For work that only this process does. In it, the thread behaves as if there were no others."""
    before = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(before)


def is_first() -> bool:
    """Whether this is the process that writes files."""
    return index() == 0


def gather(value: Any, topic: str = "") -> list[Any]:
    """The small JSON value of each process. All must call this at the same point of their work, which `topic` names."""
    if count() == 1:
        return [value]
    message = json.dumps([topic, value]).encode().ljust(MESSAGE_BYTES)
    assert len(message) == MESSAGE_BYTES, "the message is too long"
    replies = [json.loads(reply) for reply in _exchange(message)]
    if any(theirs != topic for theirs, _ in replies):
        raise JaxmspError(
            "The processes are out of step, so the run cannot be trusted. They need the same options, processor type "
            "and library versions."
        )
    return [reply for _, reply in replies]


def packed(results: list[Arrays]) -> bytes:
    """A line of JSON with each array's type and shape, then the numbers of all."""
    layout = [[(part.dtype.str, part.shape) for part in arrays] for arrays in results]
    return b"".join([json.dumps(layout).encode(), b"\n", *(part.tobytes() for arrays in results for part in arrays)])


def gather_packed(message: bytes, longest: int) -> list[list[Arrays]]:
    """Each process's lists of arrays, from its `packed` message. All must know the length of the `longest`."""
    size = MESSAGE_BYTES
    while size < longest:  # few sizes, since each costs a compilation
        size *= 4 if size < SLOW_BYTES else 2
    return [_unpacked(io.BytesIO(reply)) for reply in _exchange(message.ljust(size))]


def _unpacked(message: io.BytesIO) -> list[Arrays]:
    def read(dtype: str, shape: list[int]) -> np.ndarray:
        array = np.empty(shape, dtype)
        message.readinto(array.reshape(-1).view(np.uint8).data)
        return array

    return [tuple(read(*part) for part in arrays) for arrays in json.loads(message.readline())]


def least(resource: str, amount: int) -> int:
    """What every process can afford of a resource."""
    return amount if count() == 1 else min(_amounts(resource, amount))


def total(resource: str, amount: int) -> int:
    return amount if count() == 1 else sum(_amounts(resource, amount))


@cache
def _amounts(resource: str, amount: int) -> list[int]:
    """Only the first call for a resource asks the others."""
    return gather(amount, resource)


def _exchange(message: bytes) -> list[bytes]:
    own, by_process, to_all = _channel()
    row = jax.device_put(np.frombuffer(message, np.uint8)[None], own)
    rows = jax.make_array_from_single_device_arrays((count(), len(message)), by_process, [row])
    return [row.tobytes() for row in np.asarray(to_all(rows).addressable_data(0))]


@cache
def _channel() -> tuple[Any, NamedSharding, Any]:
    """One device of each process. JAX's `process_allgather` would set this up anew for every message."""
    devices = [jax.local_devices(process)[0] for process in range(count())]
    mesh = Mesh(np.array(devices), ("processes",))
    to_all = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return devices[index()], NamedSharding(mesh, PartitionSpec("processes")), to_all


@contextmanager
def explaining_losses() -> Iterator[None]:
    """Turn the failure of an exchange into an error that says what happened."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if isinstance(error, JaxmspError) or count() == 1 or not _LOST_CONTACT.search(str(error)):
            raise
        raise LostProcessError(
            f"Process {jax.process_index()} lost contact with another process of the run, which has ended or cannot be "
            "reached. If the run had --output, go on from its last checkpoint with --resume."
        ) from error
