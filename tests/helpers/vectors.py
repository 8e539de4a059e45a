"""Messages of the A interface with their octets."""

from msc.codec import bssmap, gcc, layer3, rr
from msc.codec.base import Priority
from msc.codec.bssmap_ie import Features, Segment
from msc.codec.endpoint import Endpoint
from msc.codec.identity import CallReference, Cell, Tmsi

NORMAL, PRIVILEGED, EMERGENCY = Priority
IMSI, CELL_23, CLASSMARK = "001010000000001", Cell(23, 1), bytes.fromhex("3319a2")
CGI_23 = Cell(23, 1, "001-01")
CALL, FR = CallReference(12345299, 5), bytes.fromhex("010801")
TALKER = layer3.encode(rr.TalkerIndication(classmark=CLASSMARK, identity=IMSI))
SETUP = gcc.ImmediateSetup(
    priority=PRIVILEGED, classmark=CLASSMARK, identity=IMSI, group=CallReference(299)
)
BY_RACH = rr.PriorityUplinkRequest(
    establishment=0xA5, reference=CallReference(12345299), identity=Tmsi(0x12345678)
)

VECTORS = {
    "0004 30 040120": bssmap.Reset(cause=0x20),
    "0021 57 05080000f11000170001 1714 0031 71 033319a2 080910100000000010 00002560": (
        bssmap.CompleteLayer3Information(cell=Cell(23, 1, "001-01"), layer3=layer3.encode(SETUP))
    ),
    "000b 04 3705178bfa7500 690101": bssmap.VgcsSetup(
        reference=CALL, features=Features.TALKER_PRIORITY
    ),
    "0026 07 0b03010801 3301 05050100170001 3705178bfa7500 7c067f0000010fa0 7f010000007d0180": (
        bssmap.VgcsAssignmentRequest(
            channel_type=FR,
            requirement=1,
            cell=CELL_23,
            reference=CALL,
            rtp=Endpoint("127.0.0.1", 4000),
            call_id=1,
            codecs=b"\x80",
        )
    ),
    "001f 1c 0b03010801 05050100170001 2198 7c067f0000010fa2 7e0180 7f01000000": (
        bssmap.VgcsAssignmentResult(
            channel_type=FR,
            cell=CELL_23,
            chosen_channel=0x98,
            rtp=Endpoint("127.0.0.1", 4002),
            codec=b"\x80",
            call_id=1,
        )
    ),
    "0010 01 0b03010801 3705178bfa7500 35 6a01": bssmap.AssignmentRequest(
        channel_type=FR, reference=CALL, talker_flag=True, priority=PRIVILEGED
    ),
    "010007 8033 178bfa7a 11": gcc.Connect(
        ti=8, reference=CALL, originator=True, priority=PRIVILEGED
    ),
    "0001 1f": bssmap.UplinkRequest(),
    "001b 1f 6a02 05050100170001 170f 0611 033319a2 080910100000000010": bssmap.UplinkRequest(
        priority=EMERGENCY, cell=CELL_23, layer3=TALKER
    ),
    "001d 1f 6a01 05050100170001 1711 0666 a5 00000000 178bfa70 05f412345678": bssmap.UplinkRequest(
        priority=PRIVILEGED, cell=CELL_23, layer3=layer3.encode(BY_RACH)
    ),
    "0004 27 6a02 6b": bssmap.UplinkRequestAcknowledge(priority=EMERGENCY, emergency_set=True),
    "0019 49 05050100170001 170f 0611033319a2 080910100000000010": bssmap.UplinkRequestConfirmation(
        cell=CELL_23, layer3=TALKER
    ),
    "000c 4d 040109 6a02 6b 6c03003132": bssmap.UplinkSeizedCommand(
        cause=9, priority=EMERGENCY, emergency_set=True, talker_identity=b"\x0012"
    ),
    "0008 4b 040109 6a02 6a01": bssmap.UplinkRejectCommand(
        cause=9, priority=EMERGENCY, rejected_priority=PRIVILEGED
    ),
    "0006 4a 040109 6a02": bssmap.UplinkReleaseIndication(cause=9, priority=EMERGENCY),
    "0004 4c 040109": bssmap.UplinkReleaseCommand(cause=9),
    "0015 3b 71080000f11000170001 74080000f11000170002": bssmap.VgcsAssignmentStatus(
        established=(CGI_23,), not_established=(Cell(23, 2, "001-01"),)
    ),
    "000b 17 040102 05050100170001": bssmap.HandoverPerformed(cause=2, cell=CELL_23),
    "000c 11 04010c 1b 1a050100170001": bssmap.HandoverRequired(
        cause=12, response_request=True, preferred_cells=(CELL_23,)
    ),
    "001f 10 0b03010801 0a0101 12033319a2 05050100170001 0503020002 04010c 6a01": (
        bssmap.HandoverRequest(
            channel_type=FR,
            ciphering=b"\x01",
            classmark=CLASSMARK,
            cell=CELL_23,
            target=Cell(None, 2),
            cause=12,
            priority=PRIVILEGED,
        )
    ),
    "0007 12 1702062b 2198": bssmap.HandoverRequestAcknowledge(
        layer3=b"\x06\x2b", chosen_channel=0x98
    ),
    "000c 13 1702062b 05050100170001": bssmap.HandoverCommand(layer3=b"\x06\x2b", cell=CELL_23),
    "0004 16 04010a": bssmap.HandoverFailure(cause=10),
    "000b 44 040107 010021 1e020205": bssmap.CircuitGroupBlock(
        cause=7, circuit=33, circuit_list=b"\x02\x05"
    ),
    "000a 3d 040120 800401000000": bssmap.ResetIpResource(cause=0x20, call_ids=(1,)),
    "010007 0035 178bfa60 c1": gcc.TerminationRequest(
        reference=CallReference(12345299), priority=PRIVILEGED
    ),
    "010004 8036 0197": gcc.TerminationReject(ti=8, cause=23),
    "0009 26 040154 1f03010064": bssmap.Confusion(cause=0x54, diagnostics=b"\x01\x00\x64"),
}
MORE = {
    "01000c 0032 00001900 7e03044869 c2": gcc.Setup(
        group=CallReference(200), otdi=b"\x04Hi", priority=EMERGENCY
    ),
    "010014 003b 72 033319a2 12345678 00001900 00000023a3": gcc.ImmediateSetup2(
        priority=EMERGENCY,
        classmark=CLASSMARK,
        identity=Tmsi(0x12345678),
        group=CallReference(200),
        compressed_otdi=9123,
    ),
    "010004 8134 0190": gcc.Termination(ti=8, broadcast=True, cause=16),
    "010006 0038 019e aa bf": gcc.Status(
        cause=30, state=gcc.State.U2SR, attributes=gcc.Attributes(15)
    ),
    "010009 8039 1705f412345678": gcc.GetStatus(ti=8, identity=Tmsi(0x12345678)),
    "010007 0038 02e137 aa bf": gcc.Status(
        cause=97, diagnostics=b"\x37", state=gcc.State.U2SR, attributes=gcc.Attributes(15)
    ),
    "010003 803a 06": gcc.SetParameter(ti=8, attributes=gcc.Attributes(6)),
    "000c 3c 6d09 21 00 00f11000170001": bssmap.VgcsAreaCellInfo(segment=Segment(2, 1, (CGI_23,))),
}
