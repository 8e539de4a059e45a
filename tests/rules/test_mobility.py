import pytest

from msc.anchor.register.vlr import VisitorLocationRegister
from msc.codec import bssmap, mm
from msc.codec.identity import Cell, Tmsi
from msc.config.model import Subscriber
from tests.helpers.scripted import IMSI, Bench
from tests.helpers.steps import PRIVILEGED, network_call, take

STRANGER = "262011234567890"


def update(identity, plmn="001-01"):
    return mm.LocationUpdatingRequest(area=Cell(9, None, plmn), identity=identity)


def attach(bench, identity):
    line = bench.north.open(update(identity))
    accept = line.expect(bssmap.CommonId, mm.LocationUpdatingAccept)
    line.send("018002 055b").cleared()
    assert accept.area == Cell(1, None, "001-01")
    return accept.identity


def test_a_tmsi_follows_from_the_imsi_and_replaces_a_foreign_one(bench):
    line = bench.north.open(update(Tmsi(7)))
    line.expect("010003 0518 01")
    line.send(mm.IdentityResponse(identity=IMSI["driver"]))
    tmsi = line.expect(bssmap.CommonId, mm.LocationUpdatingAccept).identity
    line.send("018002 055b").cleared()
    assert attach(bench, tmsi) == tmsi == Tmsi(0x33B8F839) != attach(bench, IMSI["guard"])
    bench.north.open(update(Tmsi(7))).expect(mm.IdentityRequest)


def test_after_a_restart_of_the_msc_a_mobile_talks_with_the_tmsi_that_it_kept(bench):
    tmsi, restarted = attach(bench, IMSI["shunter"]), Bench()
    network_call(restarted)
    take(restarted, restarted.north, tmsi, PRIVILEGED)
    restarted.decided("talker.confirmed", "U6", subscriber="shunter")


def test_two_imsis_never_share_a_tmsi():
    everybody = [Subscriber(imsi=f"00101{n:010d}") for n in range(100_000)]
    known = VisitorLocationRegister(everybody, accept_unknown=False)
    assert all(known.find(known.tmsi_of(one)) is one for one in everybody)


@pytest.mark.parametrize(
    "cause", ["0b", pytest.param("02", marks=pytest.mark.settings({"msc.unknown_imsi_cause": 2}))]
)
def test_a_passer_by_is_turned_away_from_this_network_only(bench, cause):
    line = bench.north.open(update(STRANGER))
    line.expect(f"010003 0504 {cause}")
    line.cleared()


def test_a_bss_in_another_plmn_gets_one_notice(bench):
    for _ in range(2):
        bench.north.open(
            "001c 57 05080062f20100010065 170f 0501 33 080910100000000010 000000"
        ).cleared()
    (notice,) = bench.net.found("node.notice", bss="north")
    assert 'plmn = "262-10"' in notice["reason"]


def test_a_tmsi_from_another_network_names_nobody_here(bench):
    bench.north.open(update(attach(bench, IMSI["controller"]), "262-10")).expect(mm.IdentityRequest)


@pytest.mark.settings({"msc.accept_unknown_imsi": True})
def test_by_a_setting_a_stranger_attaches_but_cannot_call(bench):
    line = bench.north.open(mm.CmServiceRequest(service=9, identity=attach(bench, STRANGER)))
    line.expect(bssmap.CommonId, mm.CmServiceAccept)
    line.send("010006 0032 00001900").expect("010004 8034 01a1")
    line.cleared()


@pytest.mark.parametrize(
    ("first", "answer"),
    [
        (mm.CmServiceRequest(service=1, identity=IMSI["driver"]), "010003 0522 20"),
        (mm.CmServiceRequest(service=9, identity=STRANGER), "010003 0522 04"),
        (mm.CmReestablishmentRequest(identity=IMSI["driver"]), "010003 0522 26"),
        ("000c 57 05050100010065 1702 0524", "010003 0522 60"),
    ],
)
def test_other_services_get_a_reject(bench, first, answer):
    line = bench.north.open(first)
    line.expect(answer)
    line.cleared()


def test_imsi_detach_is_logged_and_cleared(bench):
    bench.north.open(mm.ImsiDetachIndication(identity=IMSI["guard"])).cleared()
    assert bench.net.found("subscriber.detached", subscriber="guard")


def test_a_mobile_that_goes_silent_is_cleared(bench):
    line = bench.north.open(mm.CmServiceRequest(service=9, identity=IMSI["driver"]))
    line.expect(bssmap.CommonId, mm.CmServiceAccept)
    bench.net.advance(12)
    line.cleared()


@pytest.mark.parametrize(
    ("octets", "answer"),
    [
        ("0001 77", "0009 26 040154 1f03 0100 77"),
        ("0001 49", "0009 26 040152 1f03 0000 49"),
        ("0003 49 0505", "000b 26 040151 1f05 0000 490505"),
        ("0009 1f", "0009 26 040151 1f03 ff00 1f"),
        ("0201 1f", "0009 26 040160 1f03 fd00 1f"),
        ("0001 4a", None),
        ("0001 27", "0009 26 040160 1f03 0100 27"),
        ("0009 26 040154 1f03010064", None),
        ("0001 26", None),
        ("010002 0077", None),
        ("010002 0521", None),
    ],
)
def test_a_wrong_message_is_logged_and_answered_and_the_call_goes_on(bench, octets, answer):
    network_call(bench)
    bench.north.control.send(octets)
    if answer:
        bench.north.control.expect(answer)
    assert bench.net.found("message.discarded", node="msc", bss="north", call=200)
    take(bench, bench.north, "guard")


def test_no_error_message_follows_clear_command(bench):
    line = bench.north.open(mm.ImsiDetachIndication(identity=IMSI["driver"]))
    line.send("0001 77").cleared()
    assert bench.net.found("message.discarded")
