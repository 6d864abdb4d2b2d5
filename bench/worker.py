"""A process that runs workloads on one exported revision, and the handle that drives it.

Requests and replies are lines of JSON on the process's standard input and output.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Self

from .clock import timed
from .report import CHECKOUT
from .revisions import CompareError

_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Worker:
    """`send` returns at once, so that two workers can set up side by side."""

    def __init__(self, tree: Path, case: str | None, threads: int) -> None:
        variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | {"NUMBA_CACHE_DIR": str(tree / "numba")}
        self._tree = tree
        self._process: Any = subprocess.Popen(
            [sys.executable, "-m", "bench.worker", str(tree), case or ""],
            cwd=CHECKOUT,
            env=os.environ | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._process.kill()
        self._process.communicate()

    def send(self, *request: Any) -> None:
        try:
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
        except BrokenPipeError:
            raise self._ended() from None

    def receive(self) -> Any:
        if not (line := self._process.stdout.readline()):
            raise self._ended()
        return json.loads(line)

    def ask(self, *request: Any) -> Any:
        self.send(*request)
        return self.receive()

    def _ended(self) -> CompareError:
        return CompareError(f"the process for {self._tree} ended with status {self._process.wait()}")


class _Server:
    def __init__(self, case: str | None) -> None:
        self._case, self._ready = case, dict[str, Any]()

    def answers(self, names: list[str], folder: str) -> dict[str, dict[str, str]]:
        """Save each workload's answer, and say which have none. This compiles all that they need."""
        import numpy as np

        from .workloads import WORKLOADS, NotApplicable

        missing: dict[str, dict[str, str]] = {"skipped": {}, "failed": {}}
        for name in names:
            try:
                job, answer = WORKLOADS[name](self._case)
                np.save(Path(folder) / f"{name}.npy", answer(timed(job)[1]))
            except NotApplicable as reason:
                missing["skipped"][name] = str(reason)
            except Exception as error:
                missing["failed"][name] = f"{type(error).__name__}: {error}"
        return missing

    def set_up(self, names: list[str]) -> dict[str, float]:
        """Build each workload and run it once; return the seconds that this took."""
        from .workloads import WORKLOADS

        seconds = {}
        for name in names:
            start = time.perf_counter()
            self._ready[name] = WORKLOADS[name](self._case).job
            timed(self._ready[name])
            seconds[name] = time.perf_counter() - start
        return seconds

    def pin(self, turn: int) -> None:
        """Keep to one core, the same as the other side's."""
        if hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, {cores[turn % len(cores)]})

    def time(self, name: str) -> float:
        """The seconds per unit of work. A short job is repeated, since its first run finds cold caches."""
        job = self._ready[name]
        deadline, times = time.perf_counter() + 0.004, [timed(job)[0]]
        while time.perf_counter() < deadline:
            times.append(timed(job)[0])
        return min(times)


def serve(tree: Path, case: str | None) -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a revision prints stays out of the replies
    sys.path.insert(0, str(tree))
    import fastrse

    if not Path(fastrse.__file__).is_relative_to(tree):
        sys.exit(f"fastrse was imported from {fastrse.__file__}, not from {tree}")
    server = _Server(case)
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        print(json.dumps(getattr(server, command)(*arguments)), file=replies, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), sys.argv[2] or None)
