"""A million replications at m = 1,000 from the command line: killed, resumed, then read again."""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from common import parser, start, table

DESIGN = """
replications = {replications}
procedures = ["guarded"]

[[scenarios]]
type = "example1"
m = 1000
"""
BLOCK = 1000


def run(folder: Path, backend: str, kill_at: int | None = None) -> list[str]:
    """Run the design, until so many blocks are saved or else to its end."""
    command = [sys.executable, "-m", "simgpu", "study", folder / "design.toml", "-o", folder]
    began = time.perf_counter()
    process = os.posix_spawn(sys.executable, [*command, "--backend", backend], os.environ)
    while True:
        ended, status, usage = os.wait4(process, os.WNOHANG)
        blocks = len(list(folder.glob("blocks/0*.npz")))
        if ended:
            break
        if kill_at is not None and blocks >= kill_at:
            os.kill(process, signal.SIGKILL)
        time.sleep(0.25)
    seconds = time.perf_counter() - began
    if os.waitstatus_to_exitcode(status) != (0 if kill_at is None else -signal.SIGKILL):
        raise SystemExit("The study did not end as planned.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    times = (f"{x:,.0f} s" for x in (seconds, usage.ru_utime + usage.ru_stime))
    return [f"{blocks * BLOCK:,}", *times, f"{peak / 1e6:,.0f} MB", f"{size / 1e6:,.1f} MB"]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--blocks", type=int, default=1000, help="of 1,000 replications each")
    options = arguments.parse_args()
    start(options.backend)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "design.toml").write_text(DESIGN.format(replications=options.blocks * BLOCK))
        rows = [
            ["killed", *run(folder, options.backend, kill_at=options.blocks * 2 // 5)],
            ["resumed", *run(folder, options.backend)],
            ["read again", *run(folder, options.backend)],
        ]
    table(["run", "replications saved", "wall time", "CPU time", "peak memory", "folder"], rows)
