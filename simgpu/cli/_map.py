"""``simgpu map``."""

import json
from argparse import Namespace

from simgpu._util.errors import require
from simgpu.neuro import threshold_map


def run(options: Namespace) -> int:
    import matplotlib

    matplotlib.use("agg")
    require("nilearn", "neuro")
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
    )
    paths = result.save(options.output)
    if options.json:
        print(json.dumps(result.to_dict(), indent=2))
    else:
        print(result.summary())
        print(f"Wrote {', '.join(path.name for path in paths)} in {options.output}")
    return 0
