"""The keys of [bss.stub], which set how a stub BSS behaves."""

from typing import Annotated, Literal

from pydantic import Field

from msc.config.table import Table
from msc.config.values import ANY_CASE, Address, Duration, Host, Whole


class Stub(Table):
    dialect: Annotated[Literal["default", "gsm-08.08"], ANY_CASE] = "default"
    talker_channel_choice: Annotated[Literal["group", "dedicated"], ANY_CASE] = "group"
    talker_priority: bool = True
    link_sharing: bool = True
    talker_channel: bool = True
    reestablishment: bool = True
    uplink_control: Annotated[Literal["osmo-bsc", "draft"], ANY_CASE] = "osmo-bsc"
    channels: Annotated[Whole, Field(ge=1)] | None = None
    optional_elements: bool = True
    unknown_elements: bool = False
    cell_form: Annotated[Literal["cgi", "lac-ci", "ci"], ANY_CASE] | None = None
    radio_time: Duration | None = None
    keep_talker: bool = False
    connect: Address | None = None
    control: Address | None = None
    rtp_host: Host = "127.0.0.1"
