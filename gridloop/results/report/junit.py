"""Writes a run's verdict as JUnit XML, for CI servers."""

from xml.etree import ElementTree

from gridloop.core.text import printable
from gridloop.results.report.status import NOTHING_CHECKED
from gridloop.results.scoring.expectations import describe_expectation
from gridloop.results.scoring.summary_types import Summary

_DECLARATION = '<?xml version="1.0" encoding="utf-8"?>'
_COUNTS = {
    "tests": "testcase",
    "failures": "*/failure",
    "errors": "*/error",
    "skipped": "*/skipped",
}


def junit_xml(summary: Summary) -> str:
    """Return a test suite with one case for the run itself, and one for each expectation.

    Without expectations, a skipped case says that nothing was checked. The warnings are the
    suite's output.
    """
    name = printable(summary["name"])
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", name=name)

    def add_case(case: str, problem: str | None, message: str) -> None:
        element = ElementTree.SubElement(suite, "testcase", classname=name, name=printable(case))
        if problem:
            ElementTree.SubElement(element, problem, message=printable(message))

    add_case("run", _problem_of_run(summary), " ".join(summary["reasons"]))
    for verdict in summary["expectations"]:
        problem = None if verdict["passed"] else "failure"
        add_case(verdict["path"], problem, describe_expectation(verdict))
    if not summary["expectations"]:
        add_case("expectations", "skipped", NOTHING_CHECKED)
    if summary["warnings"]:
        output = ElementTree.SubElement(suite, "system-out")
        output.text = "\n".join(map(printable, summary["warnings"]))
    for attribute, tag in _COUNTS.items():
        suite.set(attribute, str(len(suite.findall(tag))))
    ElementTree.indent(suites)
    return f"{_DECLARATION}\n{ElementTree.tostring(suites, encoding='unicode')}\n"


def _problem_of_run(summary: Summary) -> str | None:
    """Return JUnit's tag for what went wrong apart from the expectations, if anything did."""
    if summary["status"] == "aborted":
        return "error"
    unmet = sum(not verdict["passed"] for verdict in summary["expectations"])
    if summary["status"] == "failed" and len(summary["reasons"]) > unmet:
        return "failure"
    return None
