"""Tells the copy of a message on the far side of an STP from a message that was sent again."""

from collections import deque
from typing import NamedTuple

from msc.codec import sccp
from vgcs_lab.capture.flow import Carried, Flow
from vgcs_lab.capture.sigtran import Label, Unit
from vgcs_lab.capture.stats import Recent

_TRANSIT = 5
"""The most seconds that a message takes through the STPs."""


class _Sighting(NamedTuple):
    time: float
    frame: int
    label: Label | None
    flows: list[Flow]


class Hops:
    def __init__(self) -> None:
        self._seen = Recent[int, dict[Flow, deque[_Sighting]]](2048)
        self._labels = Recent[object, Label](4096)
        self._paths = Recent[tuple[Flow, Flow], None](4096)

    def label(self, flow: Flow, unit: Unit) -> Label | None:
        """SCCPlite has no point codes, but a gateway's copies of its messages do."""
        return unit.label or self._labels.get((flow.source, flow.target))

    def is_copy(self, carried: Carried, unit: Unit) -> bool:
        flow, fields = carried.flow, vars(unit.message)
        parts = (fields.get(name) for name in ("destination", "source", "data", "segment"))
        key = hash((unit.message.TYPE, *parts))  # A gateway may change the addresses.
        by_flow = self._seen.put(key, self._seen.get(key, {}))
        for other, sightings in list(by_flow.items()):
            while sightings and carried.time - sightings[0].time > _TRANSIT:
                sightings.popleft()
            if not sightings:
                del by_flow[other]
            elif other is not flow and (sighting := self._match(sightings, flow, unit)):
                sighting.flows.append(flow)
                if (label := unit.label or sighting.label) and unit.label != sighting.label:
                    bare = other if unit.label else flow
                    self._labels.put((bare.source, bare.target), label)
                    self._labels.put((bare.target, bare.source), (label[1], label[0]))
                return True
        sighting = _Sighting(carried.time, carried.frame, unit.label, [flow])
        by_flow.setdefault(flow, deque(maxlen=64)).append(sighting)
        return False

    def _match(self, sightings: deque[_Sighting], flow: Flow, unit: Unit) -> _Sighting | None:
        for sighting in sightings:
            is_alike = unit.label == sighting.label or not unit.label or not sighting.label
            if is_alike and flow not in sighting.flows and self._leads_on(sighting, flow, unit):
                self._paths.put((sighting.flows[-1], flow), None)
                return sighting
        return None

    def _leads_on(self, sighting: _Sighting, after: Flow, unit: Unit) -> bool:
        """A link that was made anew, or that runs beside the first, shares an end with it."""
        before, has_label = sighting.flows[-1], bool(sighting.label or unit.label)
        if before.target == after.source:
            return before.source != after.target or has_label
        if before.source == after.source or before.target == after.target:
            return False
        if before.source.host != after.source.host and before.target.host != after.target.host:
            return has_label
        # All on one host. A DT1 proves little there, as a connection repeats its messages.
        is_telling = unit.message.TYPE != sccp.DT1 and after.first_frame < sighting.frame
        is_through = before.target.host == after.source.host and has_label
        return is_through and (is_telling or (before, after) in self._paths)
