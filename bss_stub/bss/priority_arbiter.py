"""The former name of `PriorityUplinkControl`."""

from bss_stub.bss.priority_uplink import PriorityUplinkControl

PriorityArbiter = PriorityUplinkControl
