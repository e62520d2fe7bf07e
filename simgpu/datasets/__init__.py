"""Real data to try the method on."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["leukemia"]


def leukemia() -> "pd.DataFrame":
    """Load a test of differential expression in acute lymphoblastic leukemia, for 12,625 probes.

    Returns
    -------
    pandas.DataFrame
        ``probe``; ``t`` and the two-sided ``pvalue`` of an equal-variance t test of 37 BCR/ABL
        against 42 NEG B-cell samples; and the ``sd`` and ``mean`` over all samples.

    Notes
    -----
    Computed from the Bioconductor package ALL 1.40.0 (Xiaochun Li, Artistic-2.0). The data are
    those of Chiaretti et al., Blood 103(7), 2004.

    Examples
    --------
    >>> from simgpu import datasets
    >>> datasets.leukemia().shape
    (12625, 5)
    """
    import pandas as pd

    # pandas 2's own parser drops the last digits.
    exact = dict.fromkeys(["t", "pvalue", "sd", "mean"], float)
    with files(__name__).joinpath("leukemia.csv.gz").open("rb") as stream:
        return pd.read_csv(stream, compression="gzip", converters=exact)
