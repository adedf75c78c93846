"""Every code block of the manual runs, and prints what the text block after it shows."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastboot as fb
from fastboot import limits
from tests.helpers import ROOT, code_blocks, environment

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]


def is_run_elsewhere(language, code):
    """R runs in files/test_weights.py, and the README's installs in test_install.py."""
    return language == "r" or "pip install" in code


def outputs(page, capsys):
    """What each block prints, or None if it was not run."""
    scope = {"__name__": "__main__"}
    for language, code in code_blocks(page):
        if language in ("text", "diff") or is_run_elsewhere(language, code):
            yield None
        elif language == "python":
            if "import svy" in code:
                pytest.importorskip("svy")
            exec(compile(code, page.name, "exec"), scope)
            yield capsys.readouterr().out
        else:
            assert language == "sh"
            path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            done = subprocess.run(
                ["sh", "-ec", code], capture_output=True, text=True, env=environment(PATH=path)
            )
            assert done.returncode == 0, done.stderr
            yield done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    previous = None
    for (language, shown), printed in zip(code_blocks(page), outputs(page, capsys), strict=True):
        if language == "text":
            assert previous.split() == shown.split()
        previous = printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!\d+\))([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_the_limits_listed_are_those_enforced():
    listed = re.findall(r"\| ([\d,]+) \|", (ROOT / "docs" / "hosting.md").read_text())
    enforced = [each.most for each in vars(limits).values() if isinstance(each, limits.Limit)]
    assert listed == [f"{most:,}" for most in enforced]


def test_docstring_examples():
    names = [each.name for each in pkgutil.walk_packages(fb.__path__, "fastboot.")]
    # As a user would run them: with the two names that the package's docstring declares, alone.
    results = [
        doctest.testmod(module, globs={} if ".kernels" in module.__name__ else {"fb": fb, "np": np})
        for module in map(importlib.import_module, names)
    ]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
