"""Which row of a design belongs to which image."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from simgpu.neuro._inputs.contrasts import listed

#: Names of a column that says whose image a row is for; and of one that says which file.
SUBJECT_COLUMN = re.compile(
    r"#?(src_)?(e?id|(sub|subj|subject|participant)s?([ _.-]?(id|label|name|no|nr|number|code))?"
    r"|patient[ _.-]?(id|no|nr|number|code))",
    re.IGNORECASE,
)
_FILE_COLUMN = re.compile(r"(input)?(file|path|image|img|scan|map)s?[ _.-]?(name|path|id)?", re.I)

Words = tuple[str, ...]
#: For each image, the rows that could be its own.
Matches = list[set[int]]


def _words(text: str) -> Words:
    """Runs of letters and of digits, so that sub-01, sub_1 and SUB001 are alike."""
    return tuple(x.lstrip("0") or "0" for x in re.findall(r"[^\W\d_]+|\d+", text.casefold()))


def _in_natural_order(names: Sequence[str]) -> list[str]:
    return sorted(names, key=lambda name: [x.zfill(40) if x.isdigit() else x for x in _words(name)])


def _is_in_shell_order(names: Sequence[str]) -> bool:
    """Sorted as text, in any locale, which puts sub-10 before sub-2."""
    keys: list[Any] = [str, str.casefold, lambda name: re.sub(r"[\W_]", "", name.casefold())]
    is_sorted = any(list(names) == sorted(names, key=key) for key in keys)
    return is_sorted and list(names) != _in_natural_order(names)


def _by_text(rows_of: Mapping[Words, set[int]], paths: list[Words], shared: int) -> Matches:
    """The longest cell that is in each path, and not just in the folders that all share."""
    sizes, found = sorted({len(cell) for cell in rows_of} - {0}, reverse=True), []
    for path in paths:
        for size in sizes:
            ends = range(max(size, shared + 1), len(path) + 1)
            if rows := set().union(*(rows_of.get(path[end - size : end], ()) for end in ends)):
                break
        found.append(rows if sizes else set())
    return found


def _by_number(
    rows_of: Mapping[Words, set[int]], paths: list[Words], shared: int, name: str, is_id: bool
) -> Matches:
    """A bare number follows a word for its column, as in sub-1, or has one place in all paths."""
    names = [name.casefold(), *(["subject", "participant"] if is_id else [])]
    words = {own[:size] for own in names for size in range(3, len(own) + 1)}
    worded = {(word, *cell): rows for word in words for cell, rows in rows_of.items()}
    if any(found := _by_text(worded, paths, shared)) or not is_id:
        return found
    places = [[path[-i] for path in paths] for i in range(1, min(map(len, paths)) + 1)]
    fitting = {tuple(x) for x in places if len(set(x)) > 1 and all((n,) in rows_of for n in x)}
    return [set().union(*(rows_of[(x[i],)] for x in fitting)) for i in range(len(paths))]


def _matches(name: str, cells: list[str], files: list[str], is_id: bool) -> Matches:
    full_paths = [os.path.abspath(file) for file in files]
    shared = len(_words(os.path.commonpath(map(os.path.dirname, full_paths))))
    paths, rows_of = [_words(path) for path in full_paths], defaultdict(set)
    for row, cell in enumerate(cells):
        rows_of[_words(re.sub(r"^(\d+)\.0$", r"\1", cell))].add(row)
    if all(word.isdigit() for cell in rows_of for word in cell) and max(map(len, rows_of)) < 2:
        return _by_number(dict(rows_of), paths, shared, name, is_id)
    return _by_text(dict(rows_of), paths, shared)


def id_columns(columns: Mapping[str, list[str]], modelled: Sequence[str]) -> list[str]:
    """Those that are named like ids, or that hold text which is seldom repeated."""

    def is_id(name: str, cells: list[str]) -> bool:
        is_text = all(re.search(r"[^\W\d_]", cell) for cell in cells)
        is_named = SUBJECT_COLUMN.fullmatch(name.strip()) or _FILE_COLUMN.fullmatch(name.strip())
        return bool(is_named) or (is_text and len(set(cells)) > max(len(cells) / 2, 2))

    return [name for name, cells in columns.items() if name not in modelled and is_id(name, cells)]


def by_id(columns: Mapping[str, list[str]], ids: list[str], files: list[str]) -> list[int] | None:
    """Each image's row, or None if the files' names hold none of the ids."""
    by_column = {name: _matches(name, columns[name], files, True) for name in ids}
    complete = [found for found in by_column.values() if all(found)]
    if not complete:
        for name, found in by_column.items():
            if any(found):
                raise ValueError(
                    f"No row of the design has a {name} that is in the name of "
                    f"{files[found.index(set())]}. Add its row, or leave that image out."
                )
        return None
    rows = [set.intersection(*each) for each in zip(*complete, strict=True)]
    for name, cells in columns.items():  # A subject's visits are told apart by another column.
        if name not in ids and any(len(own) > 1 for own in rows):
            narrowed = [
                a & b for a, b in zip(rows, _matches(name, cells, files, False), strict=True)
            ]
            rows = narrowed if all(narrowed) else rows
    for file, own in zip(files, rows, strict=True):
        if len(own) != 1:
            which = f"Rows {listed([x + 1 for x in sorted(own)])}" if own else "Different rows"
            raise ValueError(
                f"{which} of the design fit {file}, and only one may. Add a column named file, "
                "with each image's name, or a column such as session whose values are in the names."
            )
    return [min(own) for own in rows]


def doubt_of_order(ids: list[str] | None, files: list[str] | None) -> tuple[str | None, bool]:
    """Why rows may not be in the images' order, if they may not; and whether that is likely."""
    mend = "Give each row an id that is in its image's file name"
    if files and _is_in_shell_order(files):
        early, late = next(
            pair for pair in zip(files, _in_natural_order(files), strict=True) if len(set(pair)) > 1
        )
        return (
            f"The images are sorted as text, with {early} before {late}, and rows are paired with "
            f"them by order alone. {mend}, or list the images in the order of their numbers."
        ), True
    if ids and (files or ids not in (sorted(ids), _in_natural_order(ids))):
        return (
            "The design's ids are not in the images' names, so they were ignored, and rows were "
            f"paired with images in order: {listed(ids, 3)}. {mend}, or check pairing.csv."
        ), False
    return None, False
