"""How the kernels are compiled and launched."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from simgpu._backend import Array, random
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._method.guarded import mixture
from simgpu._method.guarded.floor import ADDED
from simgpu._method.scales import CEILING
from simgpu._method.sim.null import SPLIT
from simgpu._method.sim.threshold import MIRROR_TIE

FILES = ("common.cuh", "steps.cu", "sums.cu", "mixtures.cu", "draws.cu", "rows.cu")
#: A fused multiply-add would move a projection by one bit, and with it a tie.
OPTIONS = ("--std=c++17", "--fmad=false")

THREADS = 128
# So many blocks fill a large device several times over. Reasoned, not timed.
_ENOUGH_BLOCKS = 1024
# A piece of a row is at least this long, which repays clearing and adding up its histogram.
_LEAST_PIECE = 2**14

#: steps.cu: the rules; the most passes for a count; the mark of one that needs more; and the room
#: for a job that is shared between blocks.
NORMAL_RULE, MIRROR_RULE, PLUS_ONE_RULE, FLOORED_RULE = range(4)
ROUNDS = 15
UNFINISHED = -1
SCRATCH_BYTES = 2**14 + 128
#: sums.cu, draws.cu and rows.cu.
CUTS_AT_ONCE = 8
UNIFORM, NORMAL, CHISQUARE = range(3)
SCAN_TILE = 2**12


def _constants() -> dict[str, Any]:
    of_mixture = (
        "WIDTH X_BINS Y_BINS Y_VARIANCE ITERATIONS START_X START_Y START_WEIGHT LEAST_Y "
        "LEAST_X_VARIANCE LEAST_Y_VARIANCE STEEPEST"
    )
    return {
        "THREADS": THREADS,
        "CEILING": CEILING,
        "MIRROR_TIE": MIRROR_TIE,
        "ADDED": ADDED,
        "SPLIT": SPLIT,
        "NORMAL_RULE": NORMAL_RULE,
        "MIRROR_RULE": MIRROR_RULE,
        "PLUS_ONE_RULE": PLUS_ONE_RULE,
        "FLOORED_RULE": FLOORED_RULE,
        "ROUNDS": ROUNDS,
        "UNFINISHED": UNFINISHED,
        "SCRATCH_BYTES": SCRATCH_BYTES,
        "CUTS_AT_ONCE": CUTS_AT_ONCE,
        "UNIFORM": UNIFORM,
        "NORMAL": NORMAL,
        "SCAN_TILE": SCAN_TILE,
        "GAMMA_ROUNDS": random.GAMMA_ROUNDS,
        "MIX_STEP": f"{random.MIX_STEP}ull",
        "MIX_FIRST": f"{random.MIX_FIRST}ull",
        "MIX_SECOND": f"{random.MIX_SECOND}ull",
        **{name: getattr(mixture, name) for name in of_mixture.split()},
    }


def source() -> str:
    """Every kernel, after the constants that they share with the array engine."""
    lines = []
    for name, value in _constants().items():
        spelt = "{" + ", ".join(map(str, value)) + "}" if isinstance(value, tuple) else value
        lines.append(f"#define {name} {spelt}")
    folder = files("simgpu._engines.cuda")
    return "\n".join([*lines, *(folder.joinpath(name).read_text("utf-8") for name in FILES)])


@cache
def _module(device: int) -> Any:
    return CupyBackend.raw_module(source(), OPTIONS)


@cache
def _kernel(device: int, name: str) -> Any:
    return _module(device).get_function(name)


def forget_kernels() -> None:
    _module.cache_clear()
    _kernel.cache_clear()


def launch(be: CupyBackend, name: str, blocks: int, *arguments: Array | int | float) -> None:
    """Python's numbers go as 64 bits. An array that the kernel writes must be contiguous."""
    converted = [
        np.int64(x)
        if isinstance(x, int)
        else np.float64(x)
        if isinstance(x, float)
        else be.contiguous(x)
        for x in arguments
    ]
    _kernel(be.device.id, name)((blocks,), (THREADS,), tuple(converted))


def pieces_for(jobs: int, size: int) -> int:
    """How many blocks share each job's row, so that few long rows fill the device too."""
    return max(1, min(-(-_ENOUGH_BLOCKS // jobs), size // _LEAST_PIECE))


def blocks_for(values: int) -> int:
    """For a kernel whose threads stride over the values."""
    return max(1, min(_ENOUGH_BLOCKS, values // (8 * THREADS)))
