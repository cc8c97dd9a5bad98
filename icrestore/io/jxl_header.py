"""The start of a JPEG XL codestream. imagecodecs tells none of this, and allocates at once."""

from typing import NamedTuple

_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))  # of width to height
Choice = tuple[int, int]  # a number of bits to read, and what to add to them


class Header(NamedTuple):
    rows: int
    columns: int
    is_plain: bool = (
        True  # one frame, and no channel but colours and alpha; else the rest is unread
    )
    is_animated: bool = False
    bits: int = 8
    is_premultiplied: bool = False
    is_srgb: bool = True


class _Bits:
    """Fields, lowest bit first."""

    def __init__(self, data: bytes) -> None:
        self.value, self.left = int.from_bytes(data, "little"), 8 * len(data)

    def take(self, count: int = 1) -> int:
        if count > self.left:
            raise ValueError("cut short")
        found = self.value & (2**count - 1)
        self.value, self.left = self.value >> count, self.left - count
        return found

    def chosen(self, *choices: Choice) -> int:
        count, offset = choices[self.take(2)]
        return self.take(count) + offset

    def enum(self) -> int:
        return self.chosen((0, 0), (0, 1), (4, 2), (6, 18))

    def size(self) -> tuple[int, int]:
        small, large = self.take(), ((9, 1), (13, 1), (18, 1), (30, 1))
        rows = 8 * (self.take(5) + 1) if small else self.chosen(*large)
        if ratio := self.take(3):
            return rows, rows * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1]
        return rows, 8 * (self.take(5) + 1) if small else self.chosen(*large)

    def skip_preview(self) -> None:
        eighths, whole = (
            ((0, 16), (0, 32), (5, 1), (9, 33)),
            ((6, 1), (8, 65), (10, 321), (12, 1345)),
        )
        self.chosen(*(choices := eighths if self.take() else whole))
        if not self.take(3):
            self.chosen(*choices)

    def depth(self) -> int:
        if not self.take():
            return self.chosen((0, 8), (0, 10), (0, 12), (6, 1))
        bits = self.chosen((0, 32), (0, 16), (0, 24), (6, 1))
        self.take(4)  # of the exponent
        return bits

    def is_srgb(self) -> bool:
        """No profile follows, and it names D65, sRGB's primaries unless grey, and sRGB's curve."""
        if self.take():
            return True
        if self.take() or (space := self.enum()) > 1 or self.enum() != 1:
            return False
        return (space == 1 or self.enum() == 1) and not self.take() and self.enum() == 13


def parse(codestream: bytes) -> Header:
    bits = _Bits(codestream[2:2048])
    header = Header(*bits.size())
    if bits.take():  # all is as by default
        return header
    if bits.take():
        bits.take(3)  # the orientation, which the decoder applies
        if bits.take():
            bits.size()
        if bits.take():
            bits.skip_preview()
        if bits.take():
            return header._replace(is_plain=False, is_animated=True)
    header = header._replace(bits=bits.depth())
    bits.take()
    extras = bits.chosen((0, 0), (0, 1), (4, 2), (12, 1))
    if extras > 1:
        return header._replace(is_plain=False)
    if extras and not bits.take():  # it is not as by default, which is straight alpha
        if bits.enum() != 0:
            return header._replace(is_plain=False)
        bits.depth()
        bits.chosen((0, 0), (0, 3), (0, 4), (3, 1))
        bits.take(8 * bits.chosen((0, 0), (4, 0), (5, 16), (10, 48)))  # its name
        header = header._replace(is_premultiplied=bool(bits.take()))
    bits.take()
    return header._replace(is_srgb=bits.is_srgb())
