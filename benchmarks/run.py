"""Time fastboot against its peers and against itself, and save the results after each item."""

import argparse
import json
import re
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks import checks, engines, report, workloads
from benchmarks.compare import compare_named
from benchmarks.measure import OutOfPatience, new_process, problem
from fastboot.cli.machine import machine_facts


def _options(arguments: list[str] | None, items: list[str]) -> argparse.Namespace:
    choices = list(dict.fromkeys([*(item.partition(".")[0] for item in items), *items]))
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, epilog=f"Items: {', '.join(choices)}"
    )
    add = parser.add_argument
    add("--only", nargs="+", choices=choices, metavar="ITEM", help="some workloads or checks")
    add("--engines", nargs="*", choices=engines.names(), help="these peers, however slow")
    add("--baseline", type=Path, metavar="DIR", help="an older checkout, to compare")
    add("--tiny", action="store_true", help="only show that everything runs and agrees")
    add("--out", type=Path, default=Path("build/benchmarks"), metavar="DIR")
    add("--update", action="store_true", help="keep the other results that are in --out")
    add("--page", type=Path, metavar="FILE", help="a page to update, as docs/performance.md")
    options = parser.parse_args(arguments)
    if options.baseline and not (options.baseline / "fastboot" / "__init__.py").exists():
        parser.error(f"{options.baseline} is not a checkout of fastboot")
    if options.tiny and options.page:
        parser.error("the times of --tiny mean nothing, so they do not go on a page")
    chosen = set(options.only or items)
    options.items = [item for item in items if {item, item.partition(".")[0]} & chosen]
    return options


def _versions(names: list[str]) -> dict[str, str]:
    versions = {}
    for name in dict.fromkeys(["fastboot", *names]):
        with suppress(ImportError):
            versions[name] = engines.load(name).version()
    return versions


def _worth_waiting_for(name: str, work: workloads.Workload) -> bool:
    if work.is_prepared:  # a released engine would only repeat its time for the plain workload
        return name in ("fastboot", "numpy")
    rows = work.rows if work.each is None else 0  # samples are small, and few are timed
    return rows <= getattr(engines.load(name), "SKIPPED_ABOVE_ROWS", rows)


class _Processes:
    """Items share one process, which spares its start-up, unless they measure its memory."""

    def __init__(self) -> None:
        self.shared: ProcessPoolExecutor | None = None

    def call(self, is_alone: bool, *task: Any) -> Any:
        if is_alone:
            with new_process() as pool:
                return pool.submit(*task).result()
        self.shared = self.shared or new_process()
        try:
            return self.shared.submit(*task).result()
        except BrokenExecutor:
            self.shared = None
            raise


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if something failed or disagreed. A missed aim is only shown."""
    loads, known = workloads.load(), checks.load()
    options = _options(arguments, [*loads, *known])
    peers = engines.names() if options.engines is None else options.engines
    versions = _versions(peers if loads.keys() & set(options.items) else [])
    results: dict[str, Any] = {"engines": {}, "workloads": {}, "checks": {}}
    if options.update and (options.out / "results.json").exists():
        results = json.loads((options.out / "results.json").read_text())
    results["machine"] = {key: fact for key, fact in machine_facts().items() if key != "cache"}
    results["engines"] |= versions
    options.out.mkdir(parents=True, exist_ok=True)

    processes, problems = _Processes(), []
    for item in options.items:
        began = time.perf_counter()
        if work := loads.get(item):
            names = [n for n in versions if options.engines or _worth_waiting_for(n, work)]
            try:
                found = processes.call(False, compare_named, item, names, options.tiny)
            except Exception as error:
                found = {"title": work.title, "engines": {"fastboot": {"problem": problem(error)}}}
            results["workloads"][item] = found
            met = [f"{n}: {e['problem']}" for n, e in found["engines"].items() if "problem" in e]
        else:
            check, met = known[item], []
            settings = checks.Settings(options.tiny, options.baseline)
            try:
                rows = processes.call(
                    check.is_alone and not options.tiny, checks.run, item, settings
                )
            except (Exception, OutOfPatience) as error:
                met = [problem(error)]
                rows = [checks.Row(check.title or item, met[0], is_met=False)]
            results["checks"][item] = {"section": check.section, "rows": rows}
        problems += [text for text in met if not re.search(r"over \d+ s$", text)]
        print(f"{item} ({time.perf_counter() - began:.1f} s)", *met, file=sys.stderr, flush=True)
        (options.out / "results.json").write_text(json.dumps(results, indent=1))
        (options.out / "results.md").write_text(report.markdown(results))
    if processes.shared:
        processes.shared.shutdown()

    if not options.only:
        report.chart(results, options.out / "results.png")
    if options.page:
        report.update_page(options.page, results)
    print("\n" + report.markdown(results))
    return int(bool(problems))
