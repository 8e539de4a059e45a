"""Writes results as JUnit XML."""

from collections.abc import Mapping
from itertools import groupby
from xml.etree import ElementTree as Xml

from msc.codec.words import printable
from vgcs_lab.report.results import Identity, Result, Verdict

_SKIPPED = Verdict.SKIPPED, Verdict.UNSUPPORTED


def _properties(parent: Xml.Element, values: Mapping[str, str]) -> None:
    if any(values.values()):
        element = Xml.SubElement(parent, "properties")
        for name, value in values.items():
            if value:
                Xml.SubElement(element, "property", name=printable(name), value=printable(value))


def report(results: list[Result], identities: Mapping[str, Identity]) -> bytes:
    root = Xml.Element("testsuites")
    for name, group in groupby(results, lambda result: result.scenario):
        cases, suite = list(group), Xml.SubElement(root, "testsuite", name=printable(name))
        suite.attrib |= {
            "tests": str(len(cases)),
            "failures": str(sum(case.verdict.is_red for case in cases)),
            "errors": "0",
            "skipped": str(sum(case.verdict in _SKIPPED for case in cases)),
            "time": f"{sum(case.seconds for case in cases):.3f}",
        }
        _properties(suite, identities.get(name, {}))
        for case in cases:
            names = {"classname": printable(name), "name": printable(case.title)}
            element = Xml.SubElement(suite, "testcase", names, time=f"{case.seconds:.3f}")
            about = {"id": case.id, "clause": case.clause, "whose": case.whose}
            _properties(element, {"verdict": case.verdict} | about)
            lines = [printable(line) for line in case.detail.split("\n")]
            output = case.ladder
            if case.verdict.is_red or case.verdict in _SKIPPED:
                tag = "failure" if case.verdict.is_red else "skipped"
                message = f"{case.verdict}: {lines[0]}"
                Xml.SubElement(element, tag, message=message).text = "\n".join(lines)
            elif case.detail:
                output = "\n".join([f"{case.verdict}:", *lines, output])
            Xml.SubElement(element, "system-out").text = output
    Xml.indent(root)
    return bytes(Xml.tostring(root, encoding="utf-8", xml_declaration=True))
