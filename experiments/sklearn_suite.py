"""Run the installed scikit-learn's own tests of `GaussianMixture` on the drop-in. It needs pytest.

Each set of a test's parameters counts once. A test counts if it exercises `GaussianMixture`, does
not reach into its workings or the array API, and is not one that scikit-learn skips by default.
"""

import argparse
import inspect
import os
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import pytest
import sklearn
import sklearn.mixture

from jaxmix.sklearn import GaussianMixture

FILES = ("test_gaussian_mixture.py", "test_mixture.py")
# A test that names one of these drives private steps, or needs the array API.
NOT_PUBLIC = ("._initialize(", "monkeypatch", "array_api")


def counts(item: Any) -> bool:
    """Whether a collected test is one of the drop-in's public behaviour."""
    source = inspect.getsource(item.function)
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if "estimator" in parameters:
        ours = isinstance(parameters["estimator"], GaussianMixture)
    else:
        ours = "GaussianMixture(" in source
    skipped = any(mark.args[0] for mark in item.iter_markers("skipif"))
    return ours and not skipped and not any(word in source for word in NOT_PUBLIC)


class Tally:
    """A pytest plugin that chooses the tests and prints each result."""

    def __init__(self) -> None:
        self.chosen = 0
        self.passed = 0

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = filter(counts, items)
        self.chosen = len(items)

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            print(report.longreprtext, file=sys.__stdout__)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or not report.passed:
            self.passed += report.passed
            crash = getattr(report.longrepr, "reprcrash", None)
            why = f": {' '.join(crash.message.split())[:200]}" if crash else ""
            line = f"{report.outcome:7} {report.nodeid.partition('::')[2]}{why}"
            print(line, file=sys.__stdout__, flush=True)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", help="run only the tests whose names have these")
    names = arguments.parse_args().names
    root, tally = Path(sklearn.__file__).parent, Tally()
    options = [str(root / "mixture" / "tests" / name) for name in FILES]
    options += ["-c", os.devnull, f"--rootdir={root}", f"--confcutdir={root}"]
    options += ["-p", "no:cacheprovider", "-p", "no:terminal", "--capture=sys"]
    options += ["-k", " or ".join(names)] if names else []
    with mock.patch.object(sklearn.mixture, "GaussianMixture", GaussianMixture):
        code = pytest.main(options, [tally])
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(f"the tests did not run to the end: {code!r}")
    print(f"\n{tally.passed} of {tally.chosen} pass, with scikit-learn {sklearn.__version__}")


if __name__ == "__main__":
    main()
