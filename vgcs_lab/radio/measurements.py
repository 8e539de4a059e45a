"""The measurements with which the lab's radio makes a BSC hand a talker over.

A mobile names a neighbour cell by its BSIC and by a position in the BSC's list of neighbour
frequencies. The lab's configuration has neither, so the radio follows a convention: the target is
on the first frequency of that list, and its BSIC is its cell identity modulo 64.
"""

from msc.codec.identity import Cell
from vgcs_lab.radio.rsl import Ie

SECONDS = 0.48
"""The period of the SACCH of a traffic channel."""
MAX_REPORTS = 20
_MEASUREMENT_REPORT = b"\x06\x15"
_WORST_QUALITY, _BEST_LEVEL = 7, 63


def bsic_of(cell: Cell) -> int:
    return (cell.ci or 0) % 64


def result(number: int, target: Cell) -> list[tuple[Ie, bytes]]:
    """Return the elements of MEASUREMENT RESULT (GSM 08.58 v5.10.0 §8.4.8).

    The mobile's report (GSM 04.08 v5.3.0 §10.5.2.20) gives the serving cell the lowest level and
    the worst quality, and gives the target, which is its only neighbour, the highest level.
    """
    quality = _WORST_QUALITY << 4 | _WORST_QUALITY << 1
    one_neighbour = 1 << 6 | _BEST_LEVEL
    report = bytes([0, 0, quality, one_neighbour]) + (bsic_of(target) << 5).to_bytes(2)
    return [
        (Ie.MEASUREMENT_NUMBER, bytes([number])),
        (Ie.UPLINK_MEASUREMENTS, bytes([_BEST_LEVEL, _BEST_LEVEL, 0])),
        (Ie.BS_POWER, b"\0"),
        (Ie.LAYER3, _MEASUREMENT_REPORT + report.ljust(16, b"\0")),
    ]
