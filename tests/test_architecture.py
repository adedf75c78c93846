"""What CONTRIBUTING.md says of the code, and what every public name owes its reader."""

import ast
import inspect
import re
from collections import Counter
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
import pytest

import fastboot as fb
from fastboot import kernels
from fastboot.designs.design import adjusted
from fastboot.designs.stages import Declaration
from fastboot.engine.batch import Adjustment
from fastboot.engine.sample import Layer
from fastboot.engine.weights.base import Scheme, Weights, added
from fastboot.engine.weights.multiplied import Factors
from fastboot.methods.replication import Replication
from fastboot.rules.table import COLUMNS
from fastboot.seeds import derive, uniforms
from tests.cases import CLUSTERS, UNEVEN
from tests.helpers import ROOT, assert_exact, bootstrap_tolerance, quietly, survey, survey_data

SOURCES = {
    path.relative_to(ROOT): ast.parse(path.read_text())
    for folder in ("fastboot", "kernels")
    for path in sorted((ROOT / folder).rglob("*.py"))
}


def ranks():
    """Each folder's row in the page's table."""
    table = (ROOT / "CONTRIBUTING.md").read_text().split("## Folders")[1].split("\n## ")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: k for k, row in enumerate(rows) for name in re.findall(r"(\w+)/`", row)}


def folder_of(path):
    return "kernels" if path.parts[0] == "kernels" else path.parts[1]


BELOW_ALL_DECLARATIONS = "fastboot.rules.table", "fastboot.rules.conditions"


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_table():
    rank, upward = ranks(), []
    assert set(rank) == {folder_of(path) for path in SOURCES if folder_of(path)[-3:] != ".py"}
    for path, tree in SOURCES.items():
        if path.name in ("__init__.py", "__main__.py", "_startup.py"):
            continue
        own = rank.get(folder_of(path), rank["data"] + 0.5)  # a loose module serves every folder
        for name in imported(tree):
            package, folder, *_ = *name.split("."), ""
            if name.startswith(BELOW_ALL_DECLARATIONS) and own < rank["engine"]:
                continue
            if package == "fastboot" and rank.get(folder, own) < own:
                upward.append(f"{path}: {name}")
    assert upward == []


def test_no_files_import_each_other():
    """Not through others either, nor from inside a function."""
    modules = {".".join(path.with_suffix("").parts): tree for path, tree in SOURCES.items()}
    modules["fastboot.engine"] = modules.pop("fastboot.engine.__init__")
    graph = {
        module: {each for name in imported(tree) for each in (name, name.rpartition(".")[0])}
        for module, tree in modules.items()
        if module.startswith("fastboot")
    }
    order = TopologicalSorter({module: used & set(graph) for module, used in graph.items()})
    assert len(list(order.static_order())) == len(graph)


def test_no_folder_lists_many_loose_files():
    folders = Counter(path.parent for path in SOURCES if not path.name.startswith("_"))
    assert max(folders.values()) <= 15


def test_only_designs_read_their_private_fields(rng):
    data = survey_data(rng)
    data |= {"r1": data["w"] * 0.5, "r2": data["w"] * 1.5}
    supplied = fb.ReplicateWeights(data, weights="w", replicates=["r1", "r2"], scale=1)
    designs = [survey(data), fb.TwoPhase(data, phase2="d"), supplied]
    private = {name for each in designs for name in dir(each) if re.match("_[a-z]", name)}
    private -= set(dir(fb.Mean("y"))) | set(dir(Declaration))  # which plans have too
    assert "_batch" in private
    readers = [
        f"{path}:{node.lineno}"
        for path, tree in SOURCES.items()
        if folder_of(path) != "designs"
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in private
        if getattr(node.value, "id", None) != "self"
    ]
    assert readers == []


def test_no_code_is_made_from_strings():
    names = {
        node.id
        for tree in SOURCES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Name)
    }
    assert not names & {"exec", "eval", "compile"}


class Signs(Replication):
    """A scheme that says nothing but its weights and coefficients."""

    n_replicates: int
    stages = "first"

    def _scheme(self, layout, seeds):
        stage = layout.first_stage

        def multipliers(block):
            keys = derive(seeds[:, None], np.arange(self.n_replicates)[block.replicates])
            signs = np.where(uniforms(keys.ravel(), stage.width) < 0.5, -0.5, 0.5)
            return 1 + signs.reshape(*keys.shape, -1)

        return Scheme(
            Factors(multipliers, stage.units, layout.base, layout.n_samples),
            coefficients=np.full((1, self.n_replicates), 4 / self.n_replicates),
            df=layout.df,
        )


def test_a_new_scheme_gets_seeds_exact_samples_and_cautions(rng, monkeypatch):
    monkeypatch.setitem(COLUMNS, "CB", [*COLUMNS["CB"], "Signs"])
    data = survey_data(rng)
    totals = np.bincount(data["h"] * 10 + data["psu"], data["w"] * data["y"])
    one, other = (fb.estimate(survey(data), fb.Total("y"), Signs(4000), rng=k).se for k in (1, 2))
    assert one != other
    assert abs(one**2 / (totals @ totals) - 1) < bootstrap_tolerance(4000)

    plan = fb.SurveyPlan(20, n_within=3, **CLUSTERS)
    study = fb.simulate(UNEVEN, plan, fb.Mean("y"), Signs(9), runs=12, rng=1)
    for run in range(12):
        with pytest.warns(fb.ResamplingWarning, match="only the first stage"):
            result = fb.estimate(study.design(run), fb.Mean("y"), Signs(9), rng=study.rng(run, 0))
        assert_exact(result.se**2, study.variances[0, run])


def test_a_new_scheme_is_refused_until_the_table_has_it(rng):
    with pytest.raises(fb.InputError, match="no column in the table"):
        fb.estimate(survey(survey_data(rng)), fb.Total("y"), Signs(9))


@dataclass(frozen=True, eq=False)
class Doubled(Layer):
    weights: Weights

    def pull_back(self, z, sample, is_robust):
        return 2 * z.values


class Double(Adjustment):
    def _apply(self, sample):
        return Doubled(added(sample.weights, sample.weights))


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(9)], ids=repr
)
def test_a_new_adjustment_reaches_every_method(method, rng):
    design, asked = survey(survey_data(rng)), [fb.Total("y", by="d"), fb.Mean("y")]
    plain, doubled = (
        fb.estimate(each, asked, method, rng=1) for each in (design, adjusted(design, [Double()]))
    )
    assert_exact([doubled.estimate, doubled.se], np.array([plain.estimate, plain.se]) * [2, 2, 1])
    plain, doubled = (
        quietly(fb.simulate, UNEVEN, plan, asked[0]._changed(by=()), method, runs=9, rng=1)
        for plan in (fb.SurveyPlan(9, **CLUSTERS, adjust=steps) for steps in (None, Double()))
    )
    assert_exact(doubled.variances, 4 * plain.variances)


def test_an_adjustment_must_give_its_derivative_or_refuse():
    with pytest.raises(TypeError, match="pull_back"):
        type("Silent", (Layer,), {})()


PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (fb, kernels)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_and_its_parameters(name):
    value = PUBLIC[name]
    text = value.__doc__ or ""
    assert ">>> " in text
    if inspect.isclass(value) and issubclass(value, Exception):
        return
    is_only_returned = value in (fb.Result, fb.Study, fb.StudyGrid) or "Attributes\n" in text
    if set(inspect.signature(value).parameters) - {"interval"} and not is_only_returned:
        assert "Parameters\n" in text
