"""Reading images as they really come, and making new ones in the same space."""

import math
import os
import re
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgpu._backend import HostArray
from simgpu._util.errors import require
from simgpu.neuro._statistics import DF_COUNT, KINDS, kind_of

#: The most voxels, over all volumes, that a header may declare.
MAX_VOXELS = 2**29

_INTENTS = {
    "z score": "z",
    "t test": "t",
    "f test": "F",
    "p value": "p",
    "log10 p value": "neglog10",
}
_SPM = re.compile(r"SPM\{([TFZ])(?:_?\[([\d., ]+)\])?\}", re.IGNORECASE)


@dataclass(frozen=True)
class Image:
    name: str
    source: Any
    #: Axes reversed, so (maps, k, j, i) or (k, j, i): that is how the file lies in memory.
    data: HostArray

    @property
    def affine(self) -> HostArray:
        affine = self.source.affine
        return np.asarray(self.source.header.get_best_affine() if affine is None else affine, float)


def _checked_shape(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) > 4:
        raise ValueError(
            f"{name} is {len(shape)}-D, of shape {shape}; pass a 3-D map or a 4-D stack."
        )
    if math.prod(shape) > MAX_VOXELS:
        raise ValueError(
            f"{name} declares {math.prod(shape):,} voxels, in shape {shape}; the limit is "
            f"{MAX_VOXELS:,}. If the header is right, split the stack."
        )
    space = (*shape, 1, 1)[:3]
    if sorted(space)[1] <= 1 or space == (
        27307,
        1,
        6,
    ):  # The last is FreeSurfer's folded fsaverage.
        raise ValueError(
            f"{name} has shape {shape}, which is a surface or a list and not a volume, so its "
            "neighbours are unknown. Make a prior from the mesh and use simgpu.sim_fdr."
        )
    return space if shape[3:] in ((), (1,)) else shape


def load(image: Any, role: str) -> Image:
    nibabel = require("nibabel", "neuro")
    from_file = isinstance(image, str | os.PathLike)
    name = os.fspath(image) if from_file else f"The {role} image"
    damage = (EOFError, OSError, zlib.error, nibabel.filebasedimages.ImageFileError)
    try:
        source = nibabel.load(image, mmap=False) if from_file else image
    except FileNotFoundError as error:
        raise FileNotFoundError(f"The {role} image cannot be opened: {error}") from error
    except (*damage, TypeError, nibabel.spatialimages.HeaderDataError) as error:
        raise ValueError(
            f"{name} is truncated, damaged or not a volume image ({error})."
        ) from error
    if not isinstance(source, nibabel.spatialimages.SpatialImage):
        raise ValueError(
            f"{name} is a {type(source).__name__}, not a path or a volume image. For arrays, use "
            "simgpu.neuro.threshold_volume."
        )
    shape = _checked_shape(name, tuple(map(int, source.shape)))
    try:
        data = np.asarray(source.dataobj)
    except (*damage, ValueError, TypeError) as error:
        raise ValueError(f"{name} is truncated or damaged; copy it again ({error}).") from error
    if data.dtype.kind not in "fiub":
        raise ValueError(f"{name} holds {data.dtype} values; it must hold real numbers.")
    return Image(name, source, np.ascontiguousarray(data.reshape(shape, order="F").T))


def on_grid_of(reference: Image, image: Any, role: str) -> HostArray:
    """The data of an image whose voxels lie within a fiftieth of a voxel of the reference's."""
    other = load(image, role)
    shape, theirs = reference.data.shape[:-4:-1], other.data.shape[:-4:-1]
    corners = np.column_stack([np.indices((2, 2, 2)).reshape(3, -1).T * shape, np.ones(8)])
    apart = np.linalg.norm(corners @ (reference.affine - other.affine).T, axis=1).max()
    if shape != theirs or not apart < np.linalg.norm(reference.affine[:3, :3], axis=0).min() / 50:
        how = (
            f"its affine is up to {apart:.3g} mm off"
            if shape == theirs
            else f"shape {theirs}, not {shape}"
        )
        raise ValueError(
            f"The {role} is on another grid than the map ({how}). Resample it first, for example "
            "with nilearn.image.resample_to_img."
        )
    return other.data


def _declared(header: Any) -> tuple[str | None, tuple[float, ...]]:
    """The statistic and its degrees of freedom, as far as the header tells."""
    text = (
        header["descrip"].item().decode("latin-1")
        if "descrip" in getattr(header, "keys", list)()
        else ""
    )
    if match := _SPM.search(text):
        return kind_of(match[1]), tuple(float(x) for x in re.findall(r"\d+\.?\d*", match[2] or ""))
    intent, parameters = header.get_intent()[:2] if hasattr(header, "get_intent") else ("", ())
    return _INTENTS.get(intent), tuple(float(x) for x in parameters)


def statistic_of(image: Image, stat: Any, df: Any, doubts: list[str]) -> tuple[str, Any]:
    """``stat`` and ``df``, from the arguments or else from the header."""
    declared, declared_df = _declared(image.source.header)
    if stat is None and declared is None:
        raise ValueError(
            f"The header does not say which statistic the map holds. Pass stat (--stat), one of "
            f"{', '.join(KINDS)}."
        )
    kind = kind_of(declared if stat is None else stat)
    if declared not in (None, kind):
        doubts.append(
            f"The header says that this is a {declared} map; it is read as {kind}, as asked."
        )
    if df is None and declared == kind and kind in DF_COUNT and min(declared_df, default=0) > 0:
        return kind, declared_df  # FSL writes 0 when it does not know.
    return kind, df


def like(reference: Image, data: HostArray) -> Any:
    """A NIfTI image of ``data``, whose axes are reversed, with the reference's space."""
    nibabel, header = require("nibabel", "neuro"), reference.source.header
    kind = nibabel.Nifti2Image if max(data.shape) >= 2**15 else nibabel.Nifti1Image
    image = kind(data.T, reference.affine)
    if hasattr(header, "get_sform"):
        image.header["xyzt_units"] = header["xyzt_units"]
        image.header.set_qform(*header.get_qform(coded=True))
        image.header.set_sform(*header.get_sform(coded=True))
    return image
