"""The manual's tables of methods and limits, from the code: python -m tests.rules.manual"""

import re

import fastboot as fb
from fastboot import limits
from fastboot.designs.design import batch_of
from fastboot.rules import choice
from fastboot.rules.table import COLUMNS, OPTIONS, SYMBOLS, Fact, Verdict
from tests.helpers import ROOT, quietly
from tests.rules.grid import DESIGNS, METHODS

SHOWN = {
    "Strata and clusters": "clusters",
    "The same, at a large fraction": "clusters, large fraction",
    "Two stages, at a large fraction": "two stages",
    "PPS": "pps",
    "Poisson": "poisson",
    "With `order`": "order",
    "With `joint`": "joint",
    "Two simple random phases": "two phases",
    "Two phases in clusters": "two phases in clusters",
    "A Poisson second phase": "two phases, poisson second",
    "Supplied half-samples": "supplied half-samples",
    "A supplied jackknife": "supplied jackknife",
}
ASKED = fb.Mean("y"), fb.Quantile("y", 0.5), fb.LowIncomeProportion("y")


def name(method):
    own = "its own weights" if type(method._core).__name__ == "SuppliedWeights" else None
    core = own or f"`{type(method._core).__name__}`"
    return f"`Woodruff` over {core}" if isinstance(method, fb.Woodruff) else core


def table(*rows):
    lines = rows[0], ["---"] * len(rows[0]), *rows[1:]
    return "".join(f"| {' | '.join(row)} |\n" for row in lines)


def defaults():
    rows = []
    plain = {type(each): each for each in reversed(METHODS) if not hasattr(each, "function")}
    for title, design in SHOWN.items():
        batch = batch_of(quietly(DESIGNS[design]))
        chosen = [name(choice.chosen(None, batch, [each])) for each in ASKED]
        others = [m for m in plain.values() if m._core is m and not isinstance(m, fb.Woodruff)]
        sound = {name(each) for each in others if not choice.worst(each, batch, ASKED[:1])}
        rows.append([title, *chosen, ", ".join(sorted(sound - {chosen[0]}))])
    return table(["Design", "Mean", "Quantile", "Poverty rate", "Also sound for a mean"], *rows)


def biases():
    rows = []
    for fact in Fact:
        named = {symbol: [] for symbol in "+!?"}
        for names, symbol in zip(COLUMNS.values(), fact.value.cells.split(), strict=True):
            named.get(symbol, []).extend(f"`{each}`" for each in names)
        for option in OPTIONS:
            for symbol, facts in option.cells.items():
                if fact in facts and Verdict.SLOW < SYMBOLS[symbol] < Verdict.REFUSED:
                    named[symbol].append(f"`{option.what}`" if "=" in option.what else option.what)
        if any(named.values()):
            what = fact.value.what.replace("{}, which", "a statistic that").replace("{}, ", "")
            cells = named["+"], named["!"] + named["?"]
            rows.append([what[0].upper() + what[1:], *(", ".join(dict.fromkeys(x)) for x in cells)])
    text = table(["With", "Conservative", "Wrong"], *rows)
    return text.replace("`SuppliedWeights`", "their own weights")


def sizes():
    found = [each for each in vars(limits).values() if isinstance(each, limits.Limit)]
    return table(
        ["What", "At most"], *([x.what[0].upper() + x.what[1:], f"{x.most:,}"] for x in found)
    )


PAGES = {ROOT / "docs" / "methods.md": (defaults, biases), ROOT / "docs" / "hosting.md": (sizes,)}


def page(path):
    text = path.read_text(encoding="utf-8")
    for make in PAGES[path]:
        start, end = (f"<!-- {make.__name__}: {side} -->" for side in ("start", "end"))
        text = re.sub(f"{start}.*{end}", f"{start}\n{make()}{end}", text, flags=re.DOTALL)
    return text


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(page(path), encoding="utf-8")
