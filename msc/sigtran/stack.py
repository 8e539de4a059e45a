"""Builds the signalling layers of one node."""

from random import Random

from msc.config import Config
from msc.config.model import Link
from msc.events import Events
from msc.sigtran.association import Association
from msc.sigtran.faults import Faults
from msc.sigtran.m3ua.association import M3uaAssociation
from msc.sigtran.routing import Router, Wire
from msc.sigtran.sccp.endpoint import SccpEndpoint
from msc.sigtran.sccplite import IpaAssociation
from msc.timers import Timers


class Stack:
    def __init__(self, config: Config, point_code: int, timers: Timers, events: Events) -> None:
        self.random = Random()
        self.timers = timers
        self.timeouts = config.timers
        self.events = events
        self.router = Router(config, point_code, timers, events)
        self.sccp = SccpEndpoint(self.router)
        self.faults = Faults(timers, events)

    def associate(self, link: Link, wire: Wire) -> Association:
        """Run a link's protocol on a socket that has just connected."""
        kind = IpaAssociation if link.protocol == "ipa" else M3uaAssociation
        return kind(self.router, wire, link)
