"""The module of kernels for fits and studies, and how its work is shared between blocks."""

from typing import Any

from simgpu._backend import Array, Backend, random
from simgpu._engines.cuda.module import THREADS, Module
from simgpu._method.guarded import mixture
from simgpu._method.guarded.floor import ADDED
from simgpu._method.scales import CEILING, TIE
from simgpu._method.sim.null import SPLIT
from simgpu._method.sim.threshold import MIRROR_TIE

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
        "CEILING": CEILING,
        "MIRROR_TIE": MIRROR_TIE,
        "TIE": TIE,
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


def _answers(be: Backend) -> list[Array]:
    from simgpu._engines.cuda.trial import answers  # It needs the engine, which needs this file.

    return answers(be)


MODULE = Module(
    name="fits",
    sources=("steps.cu", "sums.cu", "mixtures.cu", "draws.cu", "rows.cu"),
    constants=_constants(),
    answers=_answers,
)
launch = MODULE.launch


def pieces_for(jobs: int, size: int) -> int:
    """How many blocks share each job's row, so that few long rows fill the device too."""
    return max(1, min(-(-_ENOUGH_BLOCKS // jobs), size // _LEAST_PIECE))


def blocks_for(values: int) -> int:
    """For a kernel whose threads stride over the values."""
    return max(1, min(_ENOUGH_BLOCKS, values // (8 * THREADS)))
