"""Printing a run's results. The text is kept, since reading the tables is a third of a repeated command's time."""

import io
import sys
from contextlib import redirect_stdout, suppress

from warpflow.catalog.atomic import write_text
from warpflow.catalog.receipt import Receipt
from warpflow.catalog.run import PROGRESS, Run
from warpflow.clusters.resources import Resources
from warpflow.pipeline.estimate import Estimate
from warpflow.pipeline.stages.report import reported_files
from warpflow.report.terminal import print_results

_PRINTED = f"{PROGRESS}/printed.txt"


def show_estimate(estimate: Estimate, resources: Resources | None) -> None:
    """Print it, and then refuse a run that could not finish."""
    print(estimate.describe(resources), flush=True)
    estimate.check(resources)


def show_results(run: Run, until: str, verbose: bool = False) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    receipt = Receipt(run.path, "printed", [str(run.path), until, verbose, encoding, reported_files(run)])
    if receipt.is_current():
        print((run.path / _PRINTED).read_text("utf-8"), end="")
        return
    # With the terminal's encoding, which decides the signs that are used.
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as page:
        print_results(run, until, verbose)
    page.seek(0)
    print(text := page.read(), end="")
    with suppress(OSError):
        write_text(run.path / _PRINTED, text)
        receipt.write([_PRINTED])
