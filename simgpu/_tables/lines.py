"""Text so regular that its lines can be copied as they are, with only two columns parsed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from simgpu._util.threads import in_threads

# Never in regular text, so that with it as the separator a line is one cell.
_NO_SEPARATOR = "\x1f"
_CHECKED_BYTES = 2**20
_COPIED_BYTES = 2**23


@dataclass(frozen=True)
class Lines:
    """``data[start:end]``, which follows a line break and does not end in one."""

    data: bytes
    start: int
    end: int
    separator: str

    def _spans(self, size: int) -> Iterator[tuple[int, int]]:
        """Runs of whole lines, each line with the break before it."""
        start = self.start - 1
        while start < self.end:
            stop = self.data.find(b"\n", start + size, self.end)
            stop = self.end if stop < 0 else stop
            yield start, stop
            start = stop

    def _count(self, start: int, stop: int, width: int) -> int | None:
        """The lines of a span, if each has just this many cells and nothing needs quoting."""
        if any(self.data.find(x.encode(), start, stop) >= 0 for x in ('"', "\r", _NO_SEPARATOR)):
            return None
        text = np.frombuffer(self.data, np.uint8, stop - start, start)
        breaks = np.flatnonzero(text == ord("\n"))
        separators = np.flatnonzero(text == ord(self.separator))
        if len(separators) != len(breaks) * (width - 1):
            return None
        own = separators.reshape(len(breaks), -1)
        return (
            len(own) if (own[:, 0] > breaks).all() and (own[:-1, -1] < breaks[1:]).all() else None
        )

    def columns(self, positions: Sequence[int], width: int) -> pl.DataFrame | None:
        """These columns among empty stand-ins for the others, or None if the text is irregular."""
        if width < 2 or self.end <= self.start:
            return None
        spans, positions = list(self._spans(_CHECKED_BYTES)), sorted(set(positions))
        shares = in_threads(lambda a, b: [self._count(*x, width) for x in spans[a:b]], len(spans))
        counts = [n for share in shares for n in share if n is not None]
        if len(counts) < len(spans):
            return None
        try:
            frame = pl.read_csv(
                self.data,
                has_header=False,
                columns=positions,
                separator=self.separator,
                quote_char=None,
                skip_lines=self.data.count(b"\n", 0, self.start),
                infer_schema=False,
            ).head(sum(counts))
        except (pl.exceptions.PolarsError, OSError):
            return None
        maybe_blank = pl.all_horizontal(pl.all().is_null() | (pl.all() < "!")).any()
        if frame.height < sum(counts) or frame.select(maybe_blank).item():
            return None
        read = dict(zip(positions, map(pl.col, frame.columns), strict=True))
        return frame.select(read.get(i, pl.lit(None)).alias(f"cell_{i}") for i in range(width))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        """The lines as one column, a part at a time."""
        for start, stop in self._spans(_COPIED_BYTES):
            # The leading break keeps Polars from taking a cell for a mark of compression.
            yield pl.read_csv(
                self.data[start:stop],
                has_header=False,
                separator=_NO_SEPARATOR,
                quote_char=None,
                skip_lines=1,
                infer_schema=False,
            )
