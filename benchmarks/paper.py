"""The whole study at full size. It is kept in a new folder `paper`, for `warpflow validate`."""

from pathlib import Path

from benchmarks.runs import timed_run
from benchmarks.timing import Ratio


def measure(notes):
    Path("paper").mkdir()
    run = timed_run(["run", "paper"], "paper", 2)
    usage = f"{run.wall / 60:.1f} min, {run.memory / 2**30:.2f} GiB of memory, {run.disk / 1e9:.1f} GB of disk"
    kernels = f"its kernels, {run.kernels / 60:.1f} min"
    yield Ratio("the paper's study on two cores", usage, kernels, f"{run.running / run.kernels:.2f}x", "15 min, aim 10")
