"""A study of Example 1 beside drawing its normal deviates, and its memory as it grows."""

import numpy as np
from common import parser, peak_megabytes, peak_of, race, start, table

from simgpu import study

M, REPLICATIONS = 10_000, 1_000
PAPER = ["parametric", "nonparametric"]


def draw() -> None:
    rng = np.random.default_rng(0)
    for _ in range(REPLICATIONS):
        rng.standard_normal((2, M))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--peak", type=int, help="internal: measure one study's memory")
    options = arguments.parse_args()
    be = start(options.backend)

    def run(
        procedures: list[str], n: int = REPLICATIONS, alphas: tuple[float, ...] = (0.05,)
    ) -> None:
        study.run(study.Example1(m=M), procedures, n, alphas, backend=be.name, progress=False)

    if options.peak:
        run(PAPER, options.peak)
        print(peak_megabytes())
    else:
        cases = {
            "methods I and II": lambda: run(PAPER),
            "the same at three levels": lambda: run(PAPER, alphas=(0.01, 0.05, 0.1)),
            "guarded": lambda: run(["guarded"]),
        }
        t = race(be, 5, draw=draw, **cases)
        rows = [[k, f"{REPLICATIONS / t[k]:,.0f}", f"{t[k] / t['draw']:.1f}"] for k in cases]
        table(["procedures", "replications a second", "÷ one thread drawing the deviates"], rows)
        small, large = peak_of(10**4), peak_of(10**5)
        row = [f"{small:,.0f} MB", f"{large:,.0f} MB", f"{large / small:.2f}"]
        table(["peak, 10⁴ replications", "peak, 10⁵", "ratio"], [row])
