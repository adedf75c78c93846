"""Each limit gives a quick refusal, and nothing hangs: in a process with capped memory and time."""

import textwrap

import pytest

from tests.helpers import run_python

PRELUDE = """
import gzip, os, resource, signal, sys, threading, time, zipfile
import numpy as np
import openpyxl
import fastboot as fb
from fastboot.cli.main import main

resource.setrlimit(resource.RLIMIT_DATA, (6 << 30, 6 << 30))
rng = np.random.default_rng(1)
frame, mean = {"y": rng.normal(size=500), "one": np.ones(500)}, fb.Mean("y")

def refused(limit, job, *arguments, **options):
    try:
        job(*arguments, **options)
    except fb.InputError as error:
        assert "beyond the limit" in str(error) and limit in str(error), error
    else:
        raise AssertionError("it ran")

def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6
"""
JOBS = {
    "requests": """
        refused("drawn", fb.simulate, frame, fb.SurveyPlan(10**9), mean, runs=2)
        refused("drawn", fb.simulate, frame, fb.SurveyPlan(10**9, size="one"), mean, runs=2)
        plan = fb.SurveyPlan(10)
        refused("stored", fb.simulate, frame, plan, mean, runs=10**7, ancillary=["y"] * 100)
        refused("threads", fb.simulate, frame, plan, mean, runs=2, threads=10**6)
        refused("threads", fb.estimate, fb.Survey(frame), mean, threads=10**6)
        conditions = {"first": {"runs": 10**7}, "last": {"runs": 10**9}}
        refused("runs", fb.simulate_grid, conditions, frame, plan, mean)
        wide = {"y": rng.normal(size=8000), "g": np.arange(8000) % 2000}
        by, many = fb.Mean("y", by="g"), fb.RaoWuBootstrap(10**6)
        by_percentiles = fb.RaoWuBootstrap(10**6, interval="percentile")
        refused("stored", fb.estimate, fb.Survey(wide), by, by_percentiles)
        refused("stored", fb.estimate, fb.Survey(wide), by.contrast([1, -1] * 1000), many)
        conditions = {"first": {"runs": 10**4}, "last": {"runs": 2, "methods": by_percentiles}}
        refused("stored", fb.simulate_grid, conditions, wide, fb.SurveyPlan(7000), by)
        rows = fb.Survey({"y": rng.normal(size=50_000)})
        refused("weights in a file", fb.write_weights, rows, None, "w.csv")
        refused("weights in a file", fb.write_weights, rows, fb.RaoWuBootstrap(10**5), "w.parquet")
        assert not os.listdir() and peak() < 1.5
    """,
    "workbooks": """
        for sheet, place, value in (("notes", "CQ1048576", 1), ("Sheet", "Z1048576", " ")):
            book = openpyxl.Workbook()
            for row in (["x", "y"], [1, 2], [3, 4]):
                book.active.append(row)
            book.create_sheet("notes")
            book[sheet][place] = value
            book.save("a.xlsx")
            assert fb.read_table("a.xlsx", "y")["y"].to_list() == [2, 4]
        for k in range(1, 200):
            book["notes"][f"XFD{1000 * k}"] = 1
        book.save("a.xlsx")
        refused("sheet spans", fb.read_table, "a.xlsx", "y")
        assert len(fb.read_table("a.xlsx", sheet="Sheet")) == 2 and peak() < 1
    """,
    "packed files": """
        open("a.gz", "wb").write(gzip.compress(b"1,2\\n" * 2**22) * 130)
        refused("unpacked", fb.read_table, "a.gz")
        with zipfile.ZipFile("a.zip", "w") as archive:
            archive.writestr("a.csv", "y\\n1\\n")
            archive.getinfo("a.csv").file_size = 3 * 10**9
        refused("unpacked", fb.read_table, "a.zip")
    """,
    "nesting": """
        from fastboot.cli.settings import parse
        from fastboot.cli.study_file import StudyFile
        from pathlib import Path

        for depth in (1500, 30_000):
            for text in ("a = " + "[" * depth + "]" * depth, "a" + '."a"' * depth + " = 1"):
                Path("a.toml").write_text(text)
                refused("nesting", StudyFile, Path("a.toml"))
            refused("nesting", parse, '{"a":' * depth + "1" + "}" * depth, True)
    """,
    "a study inside a study": """
        def population(rng):
            inner = lambda rng: {"y": rng.normal(size=30)}
            study = fb.simulate(inner, fb.SurveyPlan(5), mean, runs=20, rng=rng)
            return {"y": study.estimates[:, 0]}

        def rows(rng):
            return np.argsort(population(rng)["y"])[:5]

        assert fb.simulate(population, fb.SurveyPlan(5), mean, runs=4, threads=2).runs == 4
        assert fb.simulate(frame, fb.GivenSamples(rows), mean, runs=4, threads=2).runs == 4
    """,
    "a fork while a kernel loads": """
        from numba.core.compiler_lock import global_compiler_lock

        def load():
            with global_compiler_lock:
                held.set()
                time.sleep(0.5)

        held = threading.Event()
        threading.Thread(target=load).start()
        held.wait()
        if not (child := os.fork()):
            signal.alarm(200)
            os._exit(int(not fb.estimate(fb.Survey(frame), mean).se[0] > 0))
        assert os.waitpid(child, 0)[1] == 0
    """,
    "a full cache disk": """
        from numba.core.caching import Cache

        def save(*_):
            raise OSError(28, "No space left on device")

        Cache.load_overload, Cache._save_overload = lambda *_: None, save
        from fastboot.kernels import _labels

        assert _labels.rank_close_keys(np.array([3, 5]), np.empty(2, int), np.empty(2, int)) == 2
    """,
}


@pytest.mark.parametrize("job", JOBS)
def test_under_a_cap(job, tmp_path):
    assert (
        run_python(PRELUDE + textwrap.dedent(JOBS[job]) + "print('done')", cwd=tmp_path) == "done\n"
    )


def test_ctrl_c_is_heard_during_a_long_compiled_call(tmp_path):
    job = """
        from fastboot.threads import interruptibly

        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            interruptibly(threading.Event().wait)
        except KeyboardInterrupt:
            print("heard")
    """
    assert run_python(PRELUDE + textwrap.dedent(job), cwd=tmp_path) == "heard\n"
