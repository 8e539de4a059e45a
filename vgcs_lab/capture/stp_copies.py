"""Recognises the copy of a message that an STP has forwarded, as opposed to a repetition."""

from collections import deque
from typing import NamedTuple

from msc.codec import sccp
from vgcs_lab.capture.flow import Flow, LinkMessage
from vgcs_lab.capture.sigtran import Label, RoutedSccp
from vgcs_lab.capture.stats import BoundedDict

_TRANSIT = 5
"""A message takes at most this many seconds to pass the STPs."""


class _Occurrence(NamedTuple):
    time: float
    frame: int
    label: Label | None
    flows: list[Flow]


class StpCopyDetector:
    def __init__(self) -> None:
        self._seen = BoundedDict[int, dict[Flow, deque[_Occurrence]]](2048)
        self._labels = BoundedDict[object, Label](4096)
        self._paths = BoundedDict[tuple[Flow, Flow], None](4096)

    def label(self, flow: Flow, unit: RoutedSccp) -> Label | None:
        """Return the point codes. SCCPlite has none, but a gateway's copies show them."""
        return unit.label or self._labels.get((flow.source, flow.target))

    def is_copy(self, link_message: LinkMessage, unit: RoutedSccp) -> bool:
        flow, fields = link_message.flow, vars(unit.message)
        parts = (fields.get(name) for name in ("destination", "source", "data", "segment"))
        key = hash((unit.message.TYPE, *parts))  # A gateway may change the addresses.
        by_flow = self._seen.put(key, self._seen.get(key, {}))
        for other, occurrences in list(by_flow.items()):
            while occurrences and link_message.time - occurrences[0].time > _TRANSIT:
                occurrences.popleft()
            if not occurrences:
                del by_flow[other]
            elif other is not flow and (occurrence := self._match(occurrences, flow, unit)):
                occurrence.flows.append(flow)
                if (label := unit.label or occurrence.label) and unit.label != occurrence.label:
                    bare = other if unit.label else flow
                    self._labels.put((bare.source, bare.target), label)
                    self._labels.put((bare.target, bare.source), (label[1], label[0]))
                return True
        occurrence = _Occurrence(link_message.time, link_message.frame, unit.label, [flow])
        by_flow.setdefault(flow, deque(maxlen=64)).append(occurrence)
        return False

    def _match(
        self, occurrences: deque[_Occurrence], flow: Flow, unit: RoutedSccp
    ) -> _Occurrence | None:
        for occurrence in occurrences:
            is_alike = unit.label == occurrence.label or not unit.label or not occurrence.label
            if (
                is_alike
                and flow not in occurrence.flows
                and self._is_next_hop(occurrence, flow, unit)
            ):
                self._paths.put((occurrence.flows[-1], flow), None)
                return occurrence
        return None

    def _is_next_hop(self, occurrence: _Occurrence, after: Flow, unit: RoutedSccp) -> bool:
        """Tell whether `after` can be the next hop of a message that was seen before.

        A link that shares its source or its target with the first is a reconnection or a parallel
        link, and not a further hop.
        """
        before, has_label = occurrence.flows[-1], bool(occurrence.label or unit.label)
        if before.target == after.source:
            return before.source != after.target or has_label
        if before.source == after.source or before.target == after.target:
            return False
        if before.source.host != after.source.host and before.target.host != after.target.host:
            return has_label
        # The hops share a host. An equal DT1 proves little, as connections repeat messages.
        is_distinctive = unit.message.TYPE != sccp.DT1 and after.first_frame < occurrence.frame
        is_through = before.target.host == after.source.host and has_label
        return is_through and (is_distinctive or (before, after) in self._paths)
