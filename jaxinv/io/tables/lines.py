"""The lines of a long text, kept as one run of bytes: millions of Python strings would be slow and large."""

import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

LONG_TEXT = 1_000_000  # characters; a shorter text is split into a plain list
PIECE_BYTES = 1_000_000  # are worked on at a time


class Lines(Sequence[str]):
    """What ``data.decode().split("\\n")`` would give. Each line is decoded when it is asked for."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self._bytes = np.frombuffer(data, np.uint8)
        kind = np.int32 if len(data) < 2**31 - 1 else np.int64
        starts = [
            (np.flatnonzero(self._bytes[at : at + PIECE_BYTES] == ord("\n")) + (at + 1)).astype(kind)
            for at in range(0, len(data), PIECE_BYTES)
        ]
        self._starts = np.concatenate([np.array([0], kind), *starts, np.array([len(data) + 1], kind)])

    @classmethod
    def of(cls, pieces: Iterable[bytes]) -> "Lines":
        """The lines of all `pieces`, which are never in memory together with the result."""
        buffer = io.BytesIO()
        for at, piece in enumerate(pieces):
            buffer.writelines([b"\n" if at else b"", piece])
        return cls(buffer.getvalue())

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        index = range(len(self))[index]
        return self._run(index, index + 1).decode()

    def _run(self, first: int, stop: int) -> bytes:
        return self.data[self._starts[first] : self._starts[stop] - 1]

    @property
    def step(self) -> int:
        """The number of lines in a piece of the usual size."""
        return max(1, PIECE_BYTES * len(self) // (len(self.data) + 1))

    def _pieces(self) -> Iterator[range]:
        return (range(at, min(at + self.step, len(self))) for at in range(0, len(self), self.step))

    def joined(self, indices: np.ndarray) -> bytes:
        """The lines at these rising indices, with line ends between them."""
        gaps = np.flatnonzero(np.diff(indices) > 1)
        firsts, lasts = indices[np.r_[0, gaps + 1]], indices[np.r_[gaps, -1]]
        return b"\n".join([self._run(first, last + 1) for first, last in zip(firsts, lasts)])

    def equal_to(self, texts: Collection[str]) -> list[int]:
        """The indices of the lines that are among `texts`."""
        lengths, found = [len(text.encode()) + 1 for text in texts], []
        openings = [(text + "\n").encode()[0] for text in texts]
        for piece in self._pieces():
            starts = self._starts[piece.start : piece.stop + 1]
            alike = np.flatnonzero(np.isin(np.diff(starts), lengths))
            alike = alike[np.isin(self._bytes.take(starts[alike], mode="clip"), openings)] + piece.start
            found += [index for index in alike.tolist() if self[index] in texts]
        return found

    def with_odd_quotes(self) -> Iterator[int]:
        """The indices of the lines that hold an odd number of double quotes."""
        for piece in self._pieces() if b'"' in self.data else ():
            starts = self._starts[piece.start : piece.stop + 1]
            quotes = np.flatnonzero(self._bytes[starts[0] : starts[-1]] == ord('"')) + starts[0]
            yield from (np.flatnonzero(np.diff(np.searchsorted(quotes, starts)) % 2) + piece.start).tolist()

    def unlike_rows(self) -> Iterator[int]:
        """The indices of all lines but those that plainly start with a number, or with a label such as L100."""
        for piece in self._pieces():
            at = self._starts[piece.start : piece.stop].astype(np.intp)
            for _ in range(40):  # past the blanks, minus signs and quotes at the start
                first = self._bytes.take(at, mode="clip")
                if not (skipped := (first == ord(" ")) | (first == ord("-")) | (first == ord('"'))).any():
                    break
                at += skipped
            second, lower = self._bytes.take(at + 1, mode="clip"), first | 32
            label = ((lower >= ord("a")) & (lower <= ord("z"))) | (first == ord("+")) | (first == ord("."))
            plain = _is_digit(first) | (label & _is_digit(second))
            yield from (np.flatnonzero(~plain) + piece.start).tolist()


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return (characters >= ord("0")) & (characters <= ord("9"))


def split_lines(text: str) -> list[str] | Lines:
    """A text split at its line ends, in the form that suits its length."""
    return text.split("\n") if len(text) < LONG_TEXT else Lines(text.encode("utf-8", "replace"))
