import json
import subprocess
import sys


def test_bench_compares_each_backend_with_highs():
    options = "example:autoregressive --backends simplex highs --batches 8 100 --seconds 0.01 --iterations 3 --json"
    done = subprocess.run([sys.executable, "-m", "jaxmsp", "bench", *options.split()], capture_output=True, check=True)
    rows, training = (json.loads(done.stdout)[key] for key in ("rows", "training"))
    assert [pace["backend"] for pace in training] == ["simplex", "highs"]
    assert all(pace["seconds_per_iteration"] > 0 and pace["lps_per_second"] > 0 for pace in training)
    assert [(row["backend"], row["batch"]) for row in rows] == [(b, n) for b in ("simplex", "highs") for n in (8, 100)]
    assert all(row["lps_per_second"] > 0 and row["error"] < 1e-7 and row["fallback_share"] == 0 for row in rows)
