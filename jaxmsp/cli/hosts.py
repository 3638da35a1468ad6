"""The options that make a command one of the processes of a `jax.distributed` run."""

from __future__ import annotations

import os
import re
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, NoReturn

from jaxmsp.cli import streams, values
from jaxmsp.cli.exits import Exit
from jaxmsp.errors import InputError, JaxmspError, NoOptimumError

START_SECONDS = 300  # that a process waits for the others to start
SILENCE_SECONDS = 30  # after which a process counts as dead
PARTING_SECONDS = 2  # in which the other processes can report an error that all of them met
# JAX's other detectors ask a cloud's metadata service, so none of them is ever run.
_LAUNCHERS = {"ompi": "OMPI_MCA_orte_hnp_uri", "slurm": "SLURM_STEP_NODELIST"}


def add_options(parser: ArgumentParser) -> None:
    about = "Start the same command once for each process. The coordinator's port has no authentication."
    add = parser.add_argument_group("many hosts", about).add_argument
    add("--distributed", action="store_true", help="find the other processes through Slurm or Open MPI")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", metavar="N", type=values.whole(1), help="how many processes there are")
    add("--process-id", metavar="I", type=values.whole(0), help="which one this is, from 0")


@contextmanager
def joined(options: Namespace) -> Iterator[None]:
    """Run the block together with the other processes, if there are any. Only the first prints anything but errors."""
    if (cluster := _cluster(options)) is None:
        yield
        return
    from jaxmsp.runtime import hosts

    try:
        with hosts.explaining_losses(), ExitStack() as silence:
            _connect(cluster)
            if not hosts.is_first():
                nowhere = silence.enter_context(open(os.devnull, "w"))
                silence.enter_context(redirect_stdout(nowhere))
                silence.enter_context(redirect_stderr(nowhere))
            yield
    except NoOptimumError:
        raise  # on every process, so they part in good order
    except hosts.LostProcessError as error:
        _leave(error, Exit.LOST_PROCESS, after=0)
    except JaxmspError as error:
        _leave(error, Exit.BAD_INPUT, after=PARTING_SECONDS)


def _cluster(options: Namespace) -> dict[str, Any] | None:
    """The arguments by which JAX finds the other processes; None if there are none."""
    explicit = options.coordinator, options.processes, options.process_id
    if explicit == (None, None, None):
        return {"cluster_detection_method": _launcher()} if options.distributed else None
    if None in explicit:
        raise InputError("--coordinator, --processes and --process-id go together: give all three.")
    address = re.fullmatch(r".+:(\d{1,5})", options.coordinator)
    if not address or not 0 < int(address[1]) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, such as 10.0.0.1:7000, not {options.coordinator!r}.")
    if options.process_id >= options.processes:
        raise InputError(f"--process-id counts from 0, so it must be less than --processes, {options.processes}.")
    return {
        "coordinator_address": options.coordinator,
        "coordinator_bind_address": os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", options.coordinator),
        "num_processes": options.processes,
        "process_id": options.process_id,
        "cluster_detection_method": "deactivate",
    }


def _launcher() -> str:
    for name, variable in _LAUNCHERS.items():
        if variable in os.environ:
            return name
    raise InputError(
        "--distributed needs a process that Slurm's srun or Open MPI 4's mpirun started. "
        "Otherwise give --coordinator, --processes and --process-id."
    )


def _connect(cluster: dict[str, Any]) -> None:
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.config.update("jax_enable_compilation_cache", False)  # hosts may compile together, so none may skip it
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    with streams.stdout_reserved():
        try:
            jax.distributed.initialize(
                **cluster,
                initialization_timeout=START_SECONDS,
                heartbeat_timeout_seconds=SILENCE_SECONDS,
                shutdown_timeout_seconds=SILENCE_SECONDS,
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(f"The processes could not be connected: {error}") from None
        jax.devices()


def _leave(error: JaxmspError, code: Exit, after: float) -> NoReturn:
    """End without JAX's farewell, which waits for processes that may be gone or busy."""
    streams.tell(f"jaxmsp: error: {error}")
    sys.stdout.flush()
    time.sleep(after)
    os._exit(code)
