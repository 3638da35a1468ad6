"""The process around the kernels: its devices and its compiled programs."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, NamedTuple

import jax

from jaxmsp.errors import InputError
from jaxmsp.runtime import cache
from jaxmsp.runtime.threads import on_threads

# XLA's defaults suit large arrays. None of these options changes a result's validity.
_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {  # they keep small reductions in one loop
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
    },
    "gpu": {"xla_gpu_autotune_level": 0},  # tuning takes seconds, and its clock would decide how sums are rounded
}


class Source(NamedTuple):
    """The program that `jitted()` makes for these arguments."""

    name: Hashable  # tells the function from every other
    jitted: Callable[[], Any]
    arguments: tuple
    platform: str

    @property
    def key(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self.arguments)
        return self.name, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@dataclass
class Compiler:
    """Compiles each program once in a process, and keeps the account of it."""

    programs: dict[Hashable, Any] = field(default_factory=dict)
    seconds: float = 0.0
    _lock: Lock = field(default_factory=Lock)  # workers that need a program at once wait for one of them to make it

    def compiled(self, source: Source) -> Any:
        if (key := source.key) not in self.programs:
            self.compile_together([source])
        return self.programs[key]

    def compile_together(self, sources: Sequence[Source]) -> None:
        """Each on a thread of its own, since XLA compiles without Python's lock."""
        with self._lock:
            start, new = time.perf_counter(), list({source.key: source for source in sources}.items())

            def make(job: int) -> None:
                key, source = new[job]
                if key not in self.programs:
                    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                        self.programs[key] = _compile(source.jitted().lower(*source.arguments), source.platform)

            cache.despite_damage(lambda: on_threads(make, range(len(new)), len(new)))
            self.seconds += time.perf_counter() - start


COMPILER = Compiler()


def _compile(lowered: Any, platform: str) -> Any:
    if platform in _OPTIONS:
        try:
            return lowered.compile(_OPTIONS[platform])
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):  # another version of XLA need not know them
                raise
    return lowered.compile()


def find_devices(kind: str) -> list[Any]:
    """This host's devices of a kind."""
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except (RuntimeError, AssertionError):  # JAX fails an assertion if it skips every platform that it may use
        if platforms := jax.config.values["jax_platforms"]:
            raise InputError(
                f"JAX finds no {'device' if kind == 'auto' else kind.upper()} here, and JAX_PLATFORMS limits it to "
                f'"{platforms}". Unset that variable, or name platforms that are installed, such as cpu.'
            ) from None
        raise InputError(
            f"JAX finds no {kind.upper()} here. For an NVIDIA GPU, install jaxmsp with the cuda extra "
            '(pip install ".[cuda]" in its folder); otherwise use --device cpu.'
        ) from None


def own_process() -> None:
    """Set JAX's global options as the command line wants them. A library call never does."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # every result is awaited at once
    cache.enable_cache()
