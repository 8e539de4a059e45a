"""The group call register (TS 43.068 §11.6), as one MSC sees it."""

from collections import defaultdict

from msc.codec.identity import Cell
from msc.config import Config
from msc.config.model import Group


class GroupCallRegister:
    def __init__(self, config: Config, msc: str) -> None:
        self._config = config
        self._msc = msc
        self.by_reference = {group.reference: group for group in config.group}
        self._by_id: dict[int, list[Group]] = {}
        for group in config.group:
            self._by_id.setdefault(group.id, []).append(group)

    def is_ours(self, group: Group) -> bool:
        return self.anchor_of(group) == self._msc

    def anchor_of(self, group: Group) -> str:
        return self._config.msc_of(group)

    def rows(self, group_id: int) -> list[Group]:
        """A group has one row for each of its areas."""
        return self._by_id.get(group_id, [])

    def called(self, number: int) -> tuple[list[Group], int | None]:
        """The rows for a set-up, and its prefix: the first digit, if the whole is no group ID."""
        digits = str(number)
        if number in self._by_id or digits[1:2] in ("", "0"):
            return self.rows(number), None
        return self.rows(int(digits[1:])), int(digits[0])

    def areas(self, group: Group) -> dict[str, tuple[Cell, ...]]:
        """The group's cells by our own BSSs and, if we are its anchor, by relay MSC."""
        config, areas = self._config, defaultdict(list)
        for cell in group.cells:
            bss = config.bss_of_cell[cell]
            if config.msc_of(bss) == self._msc:
                areas[bss.name].append(cell)
            elif self.is_ours(group):
                areas[config.msc_of(bss)].append(cell)
        return {name: tuple(cells) for name, cells in areas.items()}

    def locate(self, named: Cell) -> Cell | None:
        """Our name for a cell of any BSS, if the given one fits just one."""
        found = [cell for bss in self._config.bss if (cell := bss.find_cell(named))]
        return found[0] if len(found) == 1 else None

    def serves(self, cell: Cell) -> bool:
        return self._config.msc_of(self._config.bss_of_cell[cell]) == self._msc
