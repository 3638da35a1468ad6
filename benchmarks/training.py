"""Whole processes, timed to a bound: with an empty compilation cache, with a full one, and with --backend highs."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time

from harness import locate

BOUNDS = {"lake": None, "brazil-12": 20.40e6, "brazil-12-wide": 19.8e6, "brazil-12-lagged": 24.9e6, "brazil-120": 179e6}


def seconds(name: str, cache: str, *options: str) -> float:
    stop = ["--stop-at-bound", str(BOUNDS[name])] if BOUNDS[name] else []
    command, start = [sys.executable, "-m", "jaxmsp", "solve", str(locate(name)), *stop, *options], time.perf_counter()
    subprocess.run(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(BOUNDS), help=f"any of {', '.join(BOUNDS)}")
    for name in parser.parse_args().models:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (seconds(name, cache, "--seed", seed) for seed in "01")
            highs = seconds(name, cache, "--backend", "highs")
        ratios = f"{highs / cold:.1f} and {highs / warm:.1f} times as long"
        print(f"{name}: {cold:.1f} s cold, {warm:.1f} s warm; highs {highs:.1f} s, {ratios}", flush=True)


if __name__ == "__main__":
    main()
