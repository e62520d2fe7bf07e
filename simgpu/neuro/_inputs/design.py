"""What a user says of the subjects, as a checked linear model with a row for each image."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from simgpu.neuro._formats.dataset import is_path
from simgpu.neuro._formats.matrices import read_matrix
from simgpu.neuro._inputs import pairing, terms
from simgpu.neuro._inputs.columns import Column, DesignTable, column_of_labels
from simgpu.neuro._inputs.contrasts import NO_F, listed
from simgpu.neuro._rules.linear_model import LinearModel


class Request(NamedTuple):
    """The arguments of `threshold_group` that describe the design."""

    groups: Any
    design: Any
    test: Any
    contrast: Any
    adjust: Any
    paired: Any
    blocks: Any


class Design(NamedTuple):
    #: For paired visits its rows are differences within subjects: ``within`` times the images.
    model: LinearModel
    within: Any
    #: For the summary; and what each image was paired with, by column.
    settings: dict[str, Any]
    pairing: dict[str, list[Any]]


class _Images(NamedTuple):
    n: int
    #: Their names, if each is a file of its own.
    files: list[str] | None
    notes: list[str]
    doubts: list[str]


class _Read(NamedTuple):
    """A design in the images' order."""

    #: Each image's row; the columns that were used, and the ids.
    rows: list[int]
    terms: terms.Terms
    used: list[Column]
    ids: tuple[Column, ...] = ()
    #: The columns that ``paired`` and ``blocks`` name.
    named: Mapping[str, Column] = MappingProxyType({})


def _in_order(n_rows: int, ids: Column | None, is_strict: bool, images: _Images) -> list[int]:
    """``is_strict`` says that the rows cannot have been made from this list of images."""
    if n_rows != images.n:
        raise ValueError(
            f"The design has {n_rows} rows and there are {images.n} images, with no ids to match "
            "them by. Give a row for each image, or a participant_id that is in its file's name."
        )
    doubt, is_likely = pairing.doubt_of_order(ids, images.files)
    if is_likely and is_strict:
        raise ValueError(doubt)
    images.doubts.extend([doubt] if doubt else [])
    return list(range(n_rows))


def _from_labels(request: Request, images: _Images) -> _Read:
    if request.test is not None or request.adjust:
        raise ValueError("test and adjust name columns of a table; pass one as design (--design).")
    if request.groups is None:
        found = terms.of_columns(None, request.contrast, [], images.n, images.doubts)
        return _Read(list(range(images.n)), found, [])
    test = column_of_labels("groups", request.groups, images.n)
    if len(test.levels) != 2 and request.contrast is None:
        raise ValueError(
            f"groups must hold two different labels, and it holds {len(test.levels)}: "
            f"{listed(test.levels)}. Of more, name two as the contrast."
        )
    index: Any = getattr(request.groups, "index", None)
    has_ids = getattr(index, "name", None) or getattr(index, "inferred_type", None) == "string"
    ids, rows = Column("id", list(map(str, index))) if has_ids else None, None
    if ids and images.files:
        with suppress(ValueError):  # A Series whose ids do not all fit is taken in order.
            rows = pairing.by_id({"id": ids.labels}, ["id"], images.files)
    rows = rows or _in_order(images.n, ids, False, images)
    test = test._replace(labels=[test.labels[row] for row in rows])
    contrast, as_text = request.contrast, sorted(test.levels)
    is_text = np.asarray(request.groups).dtype.kind in "UO"
    if contrast is None and is_text and as_text != test.levels:  # "9" comes after "10".
        contrast = f"{as_text[1]} - {as_text[0]}"
    return _Read(rows, terms.of_columns(test, contrast, [], images.n, images.doubts), [test])


def _from_matrix(matrix: Any, request: Request, images: _Images) -> _Read:
    if request.adjust:
        raise ValueError("A design matrix holds its own nuisance columns; leave adjust out.")
    try:
        matrix = np.asarray(matrix, float).reshape(len(matrix), -1)
    except (ValueError, TypeError):
        raise ValueError("design must be a table, a file, or a matrix of numbers.") from None
    rows = _in_order(len(matrix), None, is_path(request.design), images)
    used = [Column.of_numbers(f"column {j}", own) for j, own in enumerate(matrix.T, 1)]
    return _Read(rows, terms.of_matrix(used, request.contrast, request.test, images.doubts), used)


def _rows_of(
    table: DesignTable, ids: list[str], is_file: bool, images: _Images
) -> tuple[list[int], list[str]]:
    """Each image's row, and the columns of ids."""
    cells, files = table.cells, images.files
    rows = pairing.by_id(cells, ids, files) if files else None
    if files and rows is None:
        numbered = pairing.numbered_columns(cells, [*ids, *table.names.values()], files)
        rows, ids = pairing.by_id(cells, numbered, files), numbered + ids
    if rows is None:
        distinct = [Column(x, cells[x]) for x in ids if len(set(cells[x])) == table.n_rows]
        own = max(distinct, key=lambda column: pairing.is_named_as_id(column.name), default=None)
        return _in_order(table.n_rows, own, is_file or own is not None, images), ids
    if unused := sorted(set(range(table.n_rows)) - set(rows)):
        shown = [f"{row + 1} ({cells[ids[0]][row]})" for row in unused]
        images.notes.append(f"Rows of the design with no image: {listed(shown)}.")
    return rows, ids


def _from_table(request: Request, images: _Images) -> _Read:
    modelled = [x for x in (request.test, *request.adjust) if x is not None]
    if not all(isinstance(name, str) for name in modelled):
        raise ValueError(f"test is the name of one column, and adjust a list of names. {NO_F}.")
    units = {"paired": request.paired, "blocks": request.blocks}
    named = {role: name for role, name in units.items() if isinstance(name, str)}
    is_weighted = not (modelled or isinstance(request.contrast, str | None))
    if not (modelled or named or is_weighted):
        raise ValueError(
            "Nothing in the design is used. Name the column to test (--test), or those to adjust "
            "the mean for (--adjust)."
        )
    table = DesignTable(request.design, [*modelled, *named.values()])
    ids = pairing.id_columns(table.cells, [table.names[name] for name in modelled])
    if "paired" in named:
        ids = list(dict.fromkeys([*ids, table.names[named["paired"]]]))

    rows, ids = _rows_of(table, ids, is_path(request.design), images)

    if is_weighted:
        others = [name for name in table.cells if name not in (*ids, *table.names.values())]
        used = [table.column(name, rows) for name in others]
        found = terms.of_matrix(used, request.contrast, None, images.doubts)
    else:
        used = [table.column(name, rows) for name in modelled]
        test, adjust = (None, used) if request.test is None else (used[0], used[1:])
        found = terms.of_columns(test, request.contrast, adjust, images.n, images.doubts)
    return _Read(
        rows=rows,
        terms=found,
        used=used,
        ids=tuple(Column(name, [table.cells[name][row] for row in rows]) for name in ids),
        named={role: table.column(x, rows, is_id=True) for role, x in named.items()},
    )


def _read(request: Request, images: _Images) -> _Read:
    design = request.design
    if design is None:
        return _from_labels(request, images)
    if request.groups is not None:
        raise ValueError("Pass groups or a design, not both; name the groups' column as test.")
    if is_path(design) and (matrix := read_matrix(design)):
        return _from_matrix(matrix.values, request, images)
    if is_path(design) or hasattr(design, "columns") or isinstance(design, dict):
        return _from_table(request, images)
    return _from_matrix(design, request, images)


def _units(role: str, request: Request, read: _Read, n: int) -> Column | None:
    """A table's column, or else a label for each image."""
    if role in read.named or getattr(request, role) is None:
        return read.named.get(role)
    if request.design is not None and read.rows != list(range(n)):
        raise ValueError(
            f"The design's rows are in another order than the images, so {role} could follow "
            f"either. Make it a column of the design, and pass that column's name as {role}."
        )
    return column_of_labels(role, getattr(request, role), n)


def _count_subjects(read: _Read, units: Column | None, images: _Images) -> int:
    """One participant's images must share a block. File names alone give only a doubt."""
    known = [column for column in read.ids if pairing.SUBJECT_COLUMN.fullmatch(column.name)]
    by_name = pairing.subjects_in(images.files) if images.files and not known else None
    known.append(Column("design", [f"row {row + 1}" for row in read.rows]))
    for column in known + [Column("file names", by_name or [])] * bool(by_name):
        in_units = zip(column.labels, units.labels if units else range(images.n), strict=True)
        label, times = Counter(label for label, _ in dict.fromkeys(in_units)).most_common(1)[0]
        text = (
            f"By the {column.name}, {times} images are of {label}, and they would count as "
            "independent subjects. Name the subjects' column as paired (--paired) or as blocks "
            "(--blocks); or if they are different people, give them different ids."
        )
        if times > 1 and column in known:
            raise ValueError(text)
        images.doubts.extend([text] * (times > 1))
    return min(len(column.levels) for column in known)


def design_of(
    request: Request, files: list[str] | None, n: int, notes: list[str], doubts: list[str]
) -> Design:
    """``files`` names each of the n images, if each is a file of its own."""
    adjust = [] if request.adjust is None else np.ravel(request.adjust).tolist()
    images = _Images(n, files, notes, doubts)
    read = _read(request._replace(adjust=adjust), images)
    paired = _units("paired", request, read, n) or read.terms.subjects
    blocks = _units("blocks", request, read, n)
    n_subjects = _count_subjects(read, blocks or paired, images)
    model, within = terms.model_of(read.terms, paired, blocks)

    compared = read.terms.compared
    settings = {
        "n_subjects": n_subjects if paired is None else len(paired.levels),
        "n_images": n,
        "contrast": read.terms.words,
        "groups": read.terms.pair,
        "group_sizes": compared and {x: compared.labels.count(x) for x in compared.levels},
        "adjust": [column.name for column in read.used[len(read.used) - len(adjust) :]],
        "paired": paired and paired.name,
        "blocks": blocks and blocks.name,
        "n_blocks": model.n_blocks,
    }
    table: dict[str, list[Any]] = {"image": files or list(range(1, n + 1))}
    table["design_row"] = [row + 1 for row in read.rows]
    for column in filter(None, (*read.ids, *read.used, paired, blocks)):
        is_ours = column.name in ("image", "design_row")
        table[column.name + " in the design" * is_ours] = column.labels
    return Design(model, within, settings, table)
