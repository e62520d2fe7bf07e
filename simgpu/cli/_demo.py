"""``simgpu demo``."""

from argparse import Namespace

import simgpu
from simgpu._method.decision import METHODS

_LEVELS = (0.05, 0.1)


def run(options: Namespace) -> int:
    data = simgpu.datasets.leukemia()
    p1, p2 = simgpu.prior_from_covariate(data["sd"]), data["pvalue"]
    results = {
        f"SIM, {method}": [
            simgpu.sim_fdr(p1, p2, a, method=method, backend=options.backend) for a in _LEVELS
        ]
        for method in METHODS
    }
    counts = {"BH on p2": [simgpu.baselines.bh(p2, a).n_rejected for a in _LEVELS]}
    counts |= {name: [fit.to_numpy().n_rejected for fit in fits] for name, fits in results.items()}
    print(f"Leukemia (Chiaretti et al., 2004): {len(data):,} probes, BCR/ABL against NEG.")
    print("p2 is a t test; p1 ranks the probes by their overall standard deviation.\n")
    print(f"{'Discoveries at FDR':<22}" + "".join(f"{alpha:>8}" for alpha in _LEVELS))
    for name, found in counts.items():
        print(f"{name:<22}" + "".join(f"{n:>8}" for n in found))
    print(f"\n{results['SIM, guarded'][0].summary()}")
    return 0
