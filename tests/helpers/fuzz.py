"""Feeds every decoder. `make fuzz` runs this under atheris, and test_fuzz.py on seeded input."""

import sys
from contextlib import suppress


def decoders():
    from msc.codec import bssap, bssmap, bssmap_octets, ipa, layer3, m3ua, rtp, sccp, tcap
    from msc.codec import map as map_codec
    from vgcs_lab.radio import rsl

    def dt1(data):
        if fast := sccp.decode_dt1(data):
            assert sccp.decode(data) == sccp.DataForm1(destination=fast[0], data=fast[1])

    def both_m3ua_paths(data):
        assert m3ua.decode(data) == m3ua._decode_any(data)

    return [
        both_m3ua_paths,
        sccp.decode,
        dt1,
        bssap.describe,
        bssmap_octets.decode,
        lambda data: bssmap_octets.decode(data, bssmap.Coding(draft=True)),
        layer3.decode,
        lambda data: [map_codec.decode(component) for component in tcap.decode(data).components],
        map_codec.describe,
        lambda data: ipa.decode_identity(ipa.decode(data)[1]),
        rtp.decode,
        rsl.decode,
    ]


def feed(all_decoders, data):
    """Only the codec's own error may come out."""
    from msc.codec.base import DecodeError

    for decode in all_decoders:
        with suppress(DecodeError):
            decode(data)


if __name__ == "__main__":
    import tempfile
    from pathlib import Path

    import atheris

    with atheris.instrument_imports(include=["msc", "vgcs_lab.radio"]):
        instrumented = decoders()
    from tests.helpers.samples import samples

    with tempfile.TemporaryDirectory() as corpus:
        for number, sample in enumerate(samples()):
            Path(corpus, str(number)).write_bytes(sample)
        atheris.Setup([*sys.argv, "-max_len=300", corpus], lambda data: feed(instrumented, data))
        atheris.Fuzz()
