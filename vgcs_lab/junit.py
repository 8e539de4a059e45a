"""Verdicts as JUnit XML."""

from collections import Counter
from itertools import groupby
from xml.etree import ElementTree as Xml

from msc.codec.words import printable
from vgcs_lab.runner import Result, Verdict


def report(results: list[Result]) -> bytes:
    root = Xml.Element("testsuites")
    for name, group in groupby(results, lambda result: result.scenario):
        cases, suite = list(group), Xml.SubElement(root, "testsuite", name=printable(name))
        counts = Counter(case.verdict for case in cases)
        suite.attrib |= {
            "tests": str(len(cases)),
            "failures": str(counts[Verdict.FAILED]),
            "errors": "0",
            "skipped": str(counts[Verdict.SKIPPED] + counts[Verdict.UNSUPPORTED]),
            "time": f"{sum(case.seconds for case in cases):.3f}",
        }
        for case in cases:
            names = {"classname": printable(name), "name": printable(case.case)}
            element = Xml.SubElement(suite, "testcase", names, time=f"{case.seconds:.3f}")
            if case.verdict is not Verdict.PASSED:
                lines = [printable(line) for line in case.detail.split("\n")]
                tag = "failure" if case.verdict is Verdict.FAILED else "skipped"
                message = f"{case.verdict}: {lines[0]}"
                Xml.SubElement(element, tag, message=message).text = "\n".join(lines)
            Xml.SubElement(element, "system-out").text = case.ladder
    Xml.indent(root)
    return bytes(Xml.tostring(root, encoding="utf-8", xml_declaration=True))
