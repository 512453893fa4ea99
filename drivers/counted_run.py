"""`mather run`, with what each rank spends in each stage. It writes that as JSON to COUNTS.

mpirun -n N python drivers/counted_run.py COUNTS CASE -o OUT.h5 [more options of mather run]
"""

import json
import os
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

from mather_hpc.cli import main
from mather_hpc.results.stages import STAGES
from mather_hpc.runtime.stack import world
from mather_hpc.workflow.pipeline import Pipeline


class Ledger:
    def __init__(self) -> None:
        self.stages: dict[str, Counter] = defaultdict(Counter)
        self._last = time.perf_counter(), os.times().user

    def book(self, stage: str) -> None:
        """All since the last entry."""
        now = time.perf_counter(), os.times().user
        self.stages[stage].update(seconds=now[0] - self._last[0], work=now[1] - self._last[1])
        self.stages[stage]["peak"], self._last = peak(), now

    def watch(self, method: str, stage: str, before: str) -> None:
        work = getattr(Pipeline, method)

        def watched(pipeline: Pipeline) -> None:
            self.book(before)
            work(pipeline)
            world().barrier()
            self.book(stage)

        setattr(Pipeline, method, watched)


def peak() -> int:
    """Unlike `getrusage`, this does not start from the peak of the parent process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(dict(line.split(":", 1) for line in lines)["VmHWM"].split()[0])


if __name__ == "__main__":
    counts, sys.argv[1] = Path(sys.argv[1]), "run"
    ledger = Ledger()
    ledger.watch("__post_init__", "reading", before="reading")
    for name in STAGES:
        ledger.watch(f"_{name}", name, before="saving")
    status = main()
    ledger.book("saving")
    if status == 0 and (ranks := world().gather(ledger.stages)):
        counts.write_text(json.dumps(ranks))
    sys.exit(status)
