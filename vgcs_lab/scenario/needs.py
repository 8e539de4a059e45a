"""The `needs` line, which skips a case unless the configuration has a mobile in a second cell."""

import re

from msc.config import Config
from msc.control.operation import find

_FORM = re.compile(r"(\S+)\s+apart\s+from\s+(\S+)\s+in\s+group\s+(\d{1,8})(\s+#.*)?", re.IGNORECASE)


def unmet_need(text: str, lab: Config) -> str:
    """Return what the user must add to the configuration, or "" if nothing is missing."""
    if not (words := _FORM.fullmatch(text)):
        raise ValueError("write: needs guard apart from driver in group 200")
    name, other = words[1], words[2]
    imsis = {known.lower(): imsi for known, imsi in lab.imsis.items()}
    group = find({str(group.id): group for group in lab.group}, words[3], "group")
    if (others_cell := lab.initial_cells.get(find(imsis, other.lower(), "subscriber"))) is None:
        raise ValueError(f"{other} is in no cell")
    bss, imsi = lab.bss_of_cell[others_cell], imsis.get(name.lower())
    cell = lab.initial_cells.get(imsi) if imsi else None
    areas = (each.cells for each in lab.group if each.id == group.id and others_cell in each.cells)
    is_member = any(row.imsi == imsi and group.id in row.rights for row in lab.subscriber)
    if is_member and cell != others_cell and cell in bss.cells and any(cell in a for a in areas):
        return ""
    return (
        f"To run this case, add a second cell to the [[bss]] {bss.name} and to the [[group]]"
        f' {group.id}. Then add a [[subscriber]] with name = "{name}", that cell and that group.'
    )
