"""Keeping the processes of a `jax.distributed` run in step.

Every process does the same work on the host and holds all cuts. Whatever can differ between them, such as a clock, a
signal or a count of cores, passes through `gather` before it decides anything.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmsp.errors import JaxmspError

MESSAGE_BYTES = 4096  # one size for all messages, so one compilation
_LOST_CONTACT = re.compile("gloo|nccl|coordination service", re.IGNORECASE)


class LostProcessError(JaxmspError):
    """Another process of the run has ended, or cannot be reached."""


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def is_first() -> bool:
    """Whether this is the process that writes files."""
    return count() == 1 or jax.process_index() == 0


def gather(value: Any, topic: str = "") -> list[Any]:
    """The small JSON value of each process. All must call this at the same point of their work, which `topic` names."""
    if count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    message = json.dumps([topic, value]).encode().ljust(MESSAGE_BYTES)
    assert len(message) == MESSAGE_BYTES, "the message is too long"
    replies = [json.loads(row.tobytes()) for row in process_allgather(np.frombuffer(message, np.uint8))]
    if any(theirs != topic for theirs, _ in replies):
        raise JaxmspError(
            "The processes are out of step, so the run cannot be trusted. They need the same options, processor type "
            "and library versions."
        )
    return [reply for _, reply in replies]


def least(amount: int) -> int:
    """What every process can afford of a resource. Only the first call with an amount asks the others."""
    return amount if count() == 1 else _least(amount)


@cache
def _least(amount: int) -> int:
    return min(gather(amount))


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
