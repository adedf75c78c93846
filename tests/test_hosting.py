"""fastboot as a guest in someone else's process. Each case runs in a process of its own."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, environment, run_python

HOST = """
import multiprocessing, os, sys, threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import numba, numpy as np
import fastboot as fb

def job(_=None, threads=2):
    design = fb.Survey({"y": np.arange(3000.0) ** 0.5, "h": ["a", "b"] * 1500}, strata="h")
    return fb.estimate(design, fb.Mean("y"), fb.RaoWuBootstrap(2000), rng=1, threads=threads).se[0]

def study(_=None):
    population = {"y": np.arange(99.0)}
    return fb.simulate(population, fb.SurveyPlan(9), fb.Mean("y"), runs=50, rng=1).mse[0]

if __name__ == "__main__":
    try:
        numba.get_num_threads()
    except ValueError:
        sys.exit(print("no such layer"))
    wanted, wanted_study = job(), study()
    CASE
    print("fine")
"""
CASES = {
    "threads": """
    with ThreadPoolExecutor(4) as pool:
        pending = [pool.submit(job) for _ in range(12)]
        assert [job() for _ in range(4)] + [each.result() for each in pending] == [wanted] * 16
    """,
    **{
        method: f"""
    with multiprocessing.get_context("{method}").Pool(1) as pool:
        assert pool.map_async(job, range(2)).get(120) == [wanted] * 2
        assert pool.apply_async(study).get(120) == wanted_study
    """
        for method in ("fork", "spawn", "forkserver")
    },
    "the host's own parallel kernel": """
    @numba.njit(parallel=True, nogil=True)
    def busy(n):
        total = 0.0
        for i in numba.prange(n):
            total += i ** 0.5
        return total
    busy(1)
    host = threading.Thread(target=lambda: [busy(10**7) for _ in range(20)])
    host.start()
    assert [job(threads=1) for _ in range(10)] + [study()] == [wanted] * 10 + [wanted_study]
    host.join()
    """,
    "dask": """
    from distributed import Client, LocalCluster
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0")
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, **loopback)
    with cluster, Client(cluster) as client:
        assert client.gather(client.map(job, range(4))) == [wanted] * 4
    """,
}


@pytest.mark.parametrize("layer", [pytest.param("omp", marks=pytest.mark.slow), "workqueue"])
@pytest.mark.parametrize("case", CASES)
def test_neither_aborts_nor_hangs(case, layer, tmp_path):
    script = tmp_path / "host.py"
    script.write_text(HOST.replace("CASE", CASES[case].strip()))
    launch = """
    import subprocess, sys
    sys.exit(subprocess.run([sys.executable, sys.argv[1]], timeout=240).returncode)
    """
    output = run_python(launch, script, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")
    if output == "no such layer\n":
        pytest.skip(f"Numba has no {layer} layer here")
    assert output == "fine\n"


def test_global_state_is_left_as_found():
    code = """
    import multiprocessing, os, random, warnings
    import numba, numpy as np
    import fastboot as fb

    def state():
        return random.getstate(), str(np.random.get_state()), np.geterr(), dict(os.environ)

    before, design = state(), fb.Survey({"y": np.arange(500.0)})
    fb.estimate(design, fb.Mean("y"), fb.RaoWuBootstrap(500), threads=2)
    multiprocessing.set_start_method("spawn")  # raises if the choice has been made for us
    numba.set_num_threads(1)
    fb.estimate(design, fb.Mean("y"), fb.RaoWuBootstrap(500), threads=2)
    fb.simulate({"y": np.arange(99.0)}, fb.SurveyPlan(9), fb.Mean("y"), runs=9)
    print(state() == before, numba.get_num_threads())
    """
    assert run_python(code, NUMBA_NUM_THREADS="2") == "True 1\n"


def test_importing_loads_little_and_compiles_nothing():
    code = """
    import sys
    from numba.core import event
    with event.install_recorder("numba:compile") as recorder:
        import fastboot
    heavy = {"matplotlib", "rich", "dask", "distributed", "polars", "pandas"} & set(sys.modules)
    print(heavy, recorder.buffer, fastboot.kernels._jit.threading_layer())
    """
    assert run_python(code) == "set() [] None\n"


TOTAL = """
import fastboot as fb
from fastboot.kernels import _jit, _totals
_jit.PATIENCE = 0
result = fb.estimate(fb.Survey({"y": [1, 3]}), fb.Total("y"), df="design", threads=2)
kernel = _totals.delete_one_totals.driver.stats
print(result.se[0], len(kernel.cache_hits), len(kernel.cache_misses), _jit.cache_folder() is None)
"""


@pytest.fixture
def checkout(tmp_path):
    for package in ("fastboot", "kernels"):
        shutil.copytree(
            ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    return tmp_path


def test_the_cache_is_used_and_never_stale(checkout):
    options = {
        "cwd": checkout,
        "NUMBA_NUM_THREADS": "2",
        "NUMBA_CACHE_DIR": str(checkout / "cache"),
    }
    assert run_python(TOTAL, **options) == "2.0 0 1 False\n"
    assert run_python(TOTAL, **options) == "2.0 1 0 False\n"
    with (checkout / "kernels" / "_jit.py").open("a") as helpers:  # not the kernel's own file
        helpers.write("# edited\n")
    assert run_python(TOTAL, **options) == "2.0 0 1 False\n"


@pytest.mark.slow
def test_works_with_no_writable_cache(checkout):
    blocked = (
        checkout / "kernels" / "__pycache__"
    )  # a file where each folder should go stops even root
    blocked.touch()
    variables = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "below"))
    assert run_python(TOTAL, cwd=checkout, NUMBA_NUM_THREADS="2", **variables) == "2.0 0 1 True\n"


@pytest.mark.parametrize(
    "request_",
    [
        "fb.RaoWuBootstrap(10**12)",
        "design.calibrate({'y': dict.fromkeys(range(10**6), 1)})",
        "design.rake({'y': dict.fromkeys(range(5000), 1), 'x': {0: 5000}})",
        "fb.estimate(design, fb.Total('y', by='y'), fb.Jackknife())",
        "fb.replicate_weights(design, fb.RaoWuBootstrap(10**6))",
        "fb.replicate_weights(design, fb.Jackknife())",
        "fb.estimate(fb.Survey(data, strata='x'), fb.Mean('y'), fb.BRR())",
        "fb.estimate(design, fb.PairTotal('y', np.add))",
        "fb.simulate(data, fb.SurveyPlan(9), fb.Mean('y'), runs=10**12)",
    ],
)
def test_absurd_requests_are_refused_under_a_memory_cap(request_):
    pytest.importorskip("resource")
    code = f"""
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
    import numpy as np
    import fastboot as fb
    data = dict(y=np.arange(300_000), x=np.arange(300_000) // 2)
    design = fb.Survey(data)
    try:
        {request_}
    except fb.InputError as error:
        print(error)
    """
    assert "beyond the limit of" in run_python(
        code, OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="2"
    )


@pytest.mark.slow
def test_no_kernel_indexes_out_of_bounds(tmp_path):
    names = "methods", "statistics", "designs", "adjustments", "data", "kernels"
    folders = [f"tests/{name}" for name in names]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        *folders,
        "tests/test_contract.py",
        "tests/test_pitfalls.py",
        "tests/simulation/test_simulate.py",
    ]
    variables = environment(
        NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path), FASTBOOT_THREADS="1"
    )
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
