"""What `threshold_map` and `threshold_group` return."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simgpu import __version__
from simgpu._backend import HostArray
from simgpu._util.files import PathLike, atomic, refuse_overwrite
from simgpu.neuro._formats import files_in
from simgpu.neuro._formats.volumes import NiftiFormat
from simgpu.neuro._geometry import Mesh
from simgpu.neuro._report import picture, wording
from simgpu.neuro._report.clusters import Clusters, cluster_table, find_clusters, peak_table
from simgpu.neuro._report.outcome import Counts, Finding, Outcome

if TYPE_CHECKING:
    import pandas as pd

_QUANTITIES = {
    "p": "−log10 p",
    "1-p": "−log10 p",
    "neglog10": "−log10 p",
    "signed-neglog10": "±log10 p",
}


class MapResult:
    """The answer of `threshold_map`, on the host. Not for constructing directly.

    Figures are numbers for one map and arrays for a stack. Images are made when they are asked for,
    in the input's format: NIfTI for any volume, and a dictionary for two hemispheres' files.

    Examples
    --------
    >>> from nilearn.datasets import load_sample_motor_activation_image as motor
    >>> from simgpu.neuro import threshold_map
    >>> result = threshold_map(motor(), stat="z")
    >>> result.n_tested
    45448
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def _each(self, figure: Callable[[Finding], Any]) -> Any:
        values = [figure(finding) for finding in self._outcome.findings]
        return values[0] if len(values) == 1 else np.array(values)

    @cached_property
    def _found(self) -> dict[Finding, Clusters]:
        outcome = self._outcome
        return {
            x: find_clusters(x, outcome.geometry, outcome.min_cluster) for x in outcome.findings
        }

    def _layers(self) -> dict[str, Callable[[Finding], HostArray]]:
        """What is in each image, by the stem of its file."""
        return {
            "thresholded": lambda x: x.at_discoveries(x.discovered),
            "rejected": lambda x: x.everywhere(x.rejected.astype(np.uint8), 0),
            "q": lambda x: x.everywhere(x.qvalues, 1.0),
            "labels": lambda x: x.at_discoveries(self._found[x].labels),
        }

    def _image(self, stem: str) -> Any:
        return self._outcome.format.image(self._each(self._layers()[stem]))

    @property
    def n_rejected(self) -> Any:
        """The number of discoveries.

        Returns
        -------
        int or array
            One for each map.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> result.n_rejected
        4081
        """
        return self._each(lambda x: x.counts.n_rejected)

    @property
    def n_bh(self) -> Any:
        """The number that Benjamini–Hochberg finds on the same voxels.

        Returns
        -------
        int or array
            One for each map.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> result.n_bh
        4081
        """
        return self._each(lambda x: x.counts.n_bh)

    @property
    def n_tested(self) -> Any:
        """The number of voxels or vertices tested.

        Returns
        -------
        int or array
            One for each map.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> result.n_tested
        45448
        """
        return self._each(lambda x: x.counts.n_tested)

    @property
    def theta(self) -> Any:
        """The direction: 0 is the prior alone, and π/2 the voxel alone.

        Returns
        -------
        float or array
            In radians, one for each map.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> round(result.theta, 2)
        1.57
        """
        return self._each(lambda x: x.theta)

    @property
    def rejected_img(self) -> Any:
        """1 at each discovery and 0 elsewhere.

        Returns
        -------
        image
            In the input's format.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> int(result.rejected_img.get_fdata().sum())
        4081
        """
        return self._image("rejected")

    @property
    def thresholded_img(self) -> Any:
        """The statistic at each discovery and 0 elsewhere.

        Returns
        -------
        image
            In the input's format.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> result.thresholded_img.shape
        (53, 63, 46)
        """
        return self._image("thresholded")

    @property
    def q_img(self) -> Any:
        """The q-values, and 1 where nothing was tested.

        Returns
        -------
        image
            In the input's format.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> int((result.q_img.get_fdata() <= 0.05).sum())
        4081
        """
        return self._image("q")

    @property
    def label_img(self) -> Any:
        """Each listed cluster's number at its voxels, and 0 elsewhere.

        Returns
        -------
        image
            In the input's format.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> int(result.label_img.get_fdata().max())
        32
        """
        return self._image("labels")

    @property
    def peaks(self) -> "pd.DataFrame":
        """Each cluster's highest peak and up to three more, 8 mm apart, with their q-values.

        Returns
        -------
        pandas.DataFrame
            A row for each peak.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> len(result.peaks) > len(result.clusters)
        True
        """
        import pandas as pd

        tables = [
            peak_table(number, finding, clusters, self._outcome.geometry)
            for number, (finding, clusters) in enumerate(self._found.items())
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def clusters(self) -> "pd.DataFrame":
        """Each cluster's size, its peak's value, position and q-value, and its sub-peaks.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster of at least ``min_cluster`` voxels.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> len(result.clusters)
        32
        """
        return cluster_table(self.peaks)

    def to_dict(self) -> dict[str, Any]:
        """Give the settings, the counts, a sentence for a methods section and any warnings.

        Returns
        -------
        dict
            What `save` writes to summary.json.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> result.to_dict()["alpha"]
        0.05
        """
        outcome = self._outcome

        def listed(figure: Callable[[Finding], Any]) -> Any:
            return np.asarray(self._each(figure)).tolist()

        return {
            "simgpu": __version__,
            **outcome.settings,
            "min_cluster": outcome.min_cluster,
            **{name: listed(attrgetter(f"counts.{name}")) for name in Counts._fields},
            "theta": listed(lambda x: x.theta),
            "reason": listed(lambda x: x.reason),
            "methods": listed(lambda x: wording.methods_sentence(outcome, x)),
            "notes": list(outcome.notes),
            "warnings": list(outcome.warnings),
        }

    def summary(self) -> str:
        """Describe the counts beside BH's, and how they were reached.

        Returns
        -------
        str
            A few lines of plain text.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> "4,081" in result.summary()
        True
        """
        return wording.summary(self._outcome)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, index: int = 0, *, figure: Any = None, background: Any = None) -> Any:
        """Draw one map's discoveries, warm for positive and cold for negative.

        Parameters
        ----------
        index : int
            Which map of a stack.
        figure : matplotlib.figure.Figure, optional
            Where to draw. By default a new one.
        background : path or image, optional
            The anatomy under a volume. By default the MNI template for a map in its space, and
            otherwise the mask.

        Returns
        -------
        object
            nilearn's display for a volume, or the figure for a surface.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> display = result.plot()
        """
        outcome, finding = self._outcome, self._outcome.findings[index]
        counts, unit = finding.counts, outcome.geometry.unit
        title = (
            f"{counts.n_rejected:,} {unit} at FDR {outcome.settings['alpha']:g} (BH: "
            f"{counts.n_bh:,})"
        )
        if outcome.min_cluster > 1:
            title += f"; clusters under {outcome.min_cluster} {unit} are not shown"
        scene = picture.Scene(
            heights=finding.at_discoveries(finding.heights * (self._found[finding].labels > 0)),
            mask=finding.mask,
            title=title,
            quantity=_QUANTITIES.get(finding.statistic.kind, finding.statistic.kind),
        )
        if isinstance(outcome.geometry, Mesh):
            return picture.surfaces(scene, outcome.geometry, figure)
        assert isinstance(outcome.format, NiftiFormat)
        return picture.slices(scene, outcome.format, background, figure)

    def save(self, folder: PathLike, *, background: Any = None) -> list[Path]:
        """Write the images, the tables, the summary and the first map's picture.

        Parameters
        ----------
        folder : path
            It is made if need be. No input is overwritten.
        background : path or image, optional
            The anatomy under a volume. By default the MNI template for a map in its space, and
            otherwise the mask.

        Returns
        -------
        list of pathlib.Path
            The files, none of which appears until all are written.

        Examples
        --------
        >>> from nilearn.datasets import load_sample_motor_activation_image as motor
        >>> from simgpu.neuro import threshold_map
        >>> result = threshold_map(motor(), stat="z")
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(result.save(folder)[0].name)
        thresholded.nii.gz
        """
        from matplotlib import pyplot

        outcome, geometry = self._outcome, self._outcome.geometry
        images = {
            stem: {
                name: image.to_filename
                for name, image in outcome.format.files(self._each(layer), stem).items()
            }
            for stem, layer in self._layers().items()
        }
        text = json.dumps(self.to_dict(), indent=2) + "\n"
        writers: dict[str, Callable[[Path], object]] = {}
        for stem in ("thresholded", "rejected", "q"):
            writers |= images.pop(stem)
        writers["clusters.csv"] = lambda path: self.clusters.to_csv(path, index=False)
        writers["summary.json"] = lambda path: path.write_text(text, encoding="utf-8")
        writers["peaks.csv"] = lambda path: self.peaks.to_csv(path, index=False)
        for further in images.values():
            writers |= further

        def draw(path: Path) -> None:
            figure = pyplot.figure(figsize=(13, 3.1))
            try:
                self.plot(figure=figure, background=background)
                figure.savefig(path, dpi=120)
            finally:
                pyplot.close(figure)

        if not isinstance(geometry, Mesh):
            writers["slices.png"] = draw
        elif any(part.faces is not None for part in geometry.parts):
            writers["surface.png"] = draw
        paths = [Path(folder, name) for name in writers]
        refuse_overwrite(paths, outcome.inputs + files_in(background))
        with ExitStack() as stack:  # No file appears until all are written.
            for path, write in zip(paths, writers.values(), strict=True):
                write(stack.enter_context(atomic(path)))
        return paths


class GroupResult(MapResult):
    """The answer of `threshold_group`: a `MapResult` of the t map, with two more images.

    Not for constructing directly.

    Examples
    --------
    >>> import nibabel, numpy as np, simgpu
    >>> data = np.random.default_rng(0).normal(0.5, 1, (6, 6, 6, 9))
    >>> result = simgpu.neuro.threshold_group(nibabel.Nifti1Image(data, np.eye(4)))
    >>> result.n_tested
    216
    """

    def __init__(self, outcome: Outcome, fwe_pvalues: HostArray) -> None:
        super().__init__(outcome)
        self._fwe_pvalues = fwe_pvalues

    def _layers(self) -> dict[str, Callable[[Finding], HostArray]]:
        return super()._layers() | {
            "t": lambda x: x.everywhere(x.values, 0.0),
            "fwe_p": lambda x: x.everywhere(self._fwe_pvalues, 1.0),
        }

    @property
    def t_img(self) -> Any:
        """The unthresholded t map, and 0 where nothing was tested.

        Returns
        -------
        image
            In the input's format.

        Examples
        --------
        >>> import nibabel, numpy as np, simgpu
        >>> data = np.random.default_rng(0).normal(0.5, 1, (6, 6, 6, 9))
        >>> result = simgpu.neuro.threshold_group(nibabel.Nifti1Image(data, np.eye(4)))
        >>> result.t_img.shape
        (6, 6, 6)
        """
        return self._image("t")

    @property
    def fwe_img(self) -> Any:
        """Family-wise p-values from the maximum statistic, and 1 where nothing was tested.

        Returns
        -------
        image
            In the input's format.

        Examples
        --------
        >>> import nibabel, numpy as np, simgpu
        >>> data = np.random.default_rng(0).normal(0.5, 1, (6, 6, 6, 9))
        >>> result = simgpu.neuro.threshold_group(nibabel.Nifti1Image(data, np.eye(4)))
        >>> bool(result.fwe_img.get_fdata().min() > 0)
        True
        """
        return self._image("fwe_p")
