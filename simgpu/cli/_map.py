"""``simgpu map``."""

import json
from argparse import Namespace

from simgpu._util.errors import require
from simgpu.neuro import MapResult, threshold_map


def prepare_to_draw() -> None:
    import matplotlib

    matplotlib.use("agg")
    require("nilearn", "neuro")


def report(result: MapResult, options: Namespace) -> int:
    paths = result.save(options.output, background=options.background)
    if options.json:
        print(json.dumps(result.to_dict(), indent=2))
    else:
        print(result.summary())
        print(f"Wrote {', '.join(path.name for path in paths)} in {options.output}")
    return 0


def run(options: Namespace) -> int:
    prepare_to_draw()
    result = threshold_map(
        options.image,
        options.mask,
        options.alpha,
        options.stat,
        options.df,
        options.tail,
        neighbours=options.neighbours,
        radius=options.radius,
        summary=options.summary,
        prior_img=options.prior,
        method=options.method,
        backend=options.backend,
        mesh=options.mesh,
        min_cluster=options.min_cluster,
    )
    return report(result, options)
