"""The comparison as Markdown and as a chart."""

from collections.abc import Iterable, Sequence
from math import inf
from pathlib import Path
from typing import Any

START = "<!-- generated: start -->"
END = "<!-- generated: end -->"
HEADLINES = ("M3s", "M4", "W8", "W1", "W2", "W3", "W4", "W6", "F2", "T1")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *rest = (f"| {' | '.join(c.replace('|', '/') for c in x)} |\n" for x in (header, *rows))
    return "".join([first, "|---" * len(header) + "|\n", *rest])


def duration(seconds: float) -> str:
    if seconds >= 999.5:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 99.5 else f"{ratio:#.3g}x"


def _cell(found: dict[str, Any] | None) -> str:
    if found is None or "problem" in found:
        return found["problem"] if found else ""
    return f"{duration(found['seconds'])}, {found['peak_mb']:,.0f} MB"


def _ratio(ratio: float | None) -> str:
    return "" if ratio is None else f"**{times(ratio)}**" if ratio < 1 else times(ratio)


def _aim(aim: str, is_met: bool) -> str:
    return aim if is_met else f"{aim} **missed**".strip()


def _workload_row(name: str, each: dict[str, Any]) -> list[str]:
    found = dict(each["engines"])
    ours, page = found.pop("fastboot"), found.pop("numpy", None) or found.pop("numba", None) or {}
    fastest = sorted(found, key=lambda peer: found[peer].get("seconds", inf))[:1]
    return [
        name,
        each["title"],
        _cell(ours),
        page.get("problem") or _ratio(each.get("to_expert")),
        "".join(f"{peer}: {_cell(found[peer])}" for peer in fastest),
        _ratio(each.get("to_released")),
    ]


def comparison(results: dict[str, Any]) -> str:
    """What the manual shows."""
    machine = results["machine"]
    versions = ", ".join(f"{name} {version}" for name, version in results["engines"].items())
    parts = [
        f"{machine['cpu']} ({machine['cpu features']}), {machine['threads']} cores, "
        f"{machine['platform']}, Python {machine['python']}, Numba {machine['numba']}. "
        f"Engines: {versions}.\n"
    ]
    if loads := results["workloads"]:
        header = ["", "Work", "fastboot", "Than the page", "Fastest released", "Than that"]
        parts.append(_table(header, (_workload_row(*each) for each in loads.items())))
    return "\n".join(parts)


def markdown(results: dict[str, Any]) -> str:
    """The comparison, and then everything that has an aim."""
    parts, sections = [comparison(results)], dict[str, list[list[str]]]()
    for name, each in results["workloads"].items():
        if (target := each.get("target")) and (ratio := each.get("to_expert")):
            row = [name, times(ratio), _aim(f"{target:.2g}x", ratio >= target)]
            sections.setdefault("Against the expert's page", []).append(row)
    for check in results["checks"].values():
        for what, measured, aim, is_met in check["rows"]:
            sections.setdefault(check["section"], []).append([what, measured, _aim(aim, is_met)])
    parts += [_table([section, "Measured", "Aim"], rows) for section, rows in sections.items()]
    return "\n".join(parts)


def chart(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    loads = list(results["workloads"].values())
    names = [f"{name}  {each['title']}" for name, each in results["workloads"].items()]
    figure = Figure(figsize=(10, 1.2 + 0.28 * len(loads)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    panels = (
        (left, "to_expert", "an expert's Numba (M) or NumPy"),
        (right, "to_released", "the fastest released engine"),
    )
    for axes, key, peer in panels:
        ratios = {k: each[key] for k, each in enumerate(loads) if each.get(key)}
        colours = ["#7aa6d6" if ratio >= 1 else "#d6857a" for ratio in ratios.values()]
        axes.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
        axes.axvline(1, color="0.3", linewidth=0.8)
        axes.set(xscale="log", xlabel=f"Times faster than\n{peer}")
        axes.xaxis.set(major_formatter="{x:,g}", minor_formatter="")
    left.set_yticks(range(len(names)), [name.replace("`", "") for name in names])
    left.invert_yaxis()
    figure.savefig(path, dpi=100)


def headlines(results: dict[str, Any]) -> str:
    """What the README shows: some rows, and all that are lost."""
    rows = []
    for name, each in results["workloads"].items():
        ratio, found = each.get("to_expert"), each["engines"]
        if ratio and (name in HEADLINES or ratio < 1):
            shown = f"**{ratio:#.2g}**" if ratio < 1 else f"{ratio:#.2g}".rstrip(".")
            released = each.get("to_released")
            ours, peer = (
                duration(found["fastboot"]["seconds"]),
                "Numba" if "numba" in found else "NumPy",
            )
            others = f"{float(f'{released:.2g}'):,.0f}" if released else ""
            rows.append([name, each["title"], ours, peer, shown, others])
    return _table(["", "Work", "fastboot", "Peer", "Times faster", "Than svy or R"], rows)


def replace_generated(page: Path, table: str, name: str = "generated") -> None:
    text, start, end = page.read_text(), f"<!-- {name}: start -->", f"<!-- {name}: end -->"
    page.write_text(
        f"{text[: text.index(start)]}{start}\n{table.rstrip()}\n{text[text.index(end) :]}"
    )


def update_page(page: Path, results: dict[str, Any]) -> None:
    """And the README in the folder above, if there is one."""
    replace_generated(page, comparison(results))
    chart(results, page.with_suffix(".png"))
    if (readme := page.resolve().parents[1] / "README.md").exists():
        replace_generated(readme, headlines(results))
