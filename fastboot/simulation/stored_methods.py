"""Defaults change between versions, so a checkpoint extends with the methods that it stored."""

import ast
from collections.abc import Iterator
from typing import Any

from fastboot.errors import InputError
from fastboot.methods.base import Method

# What could stand for a method left open, in manifests that do not record what was asked.
_EARLY_DEFAULTS = (
    "Jackknife()",
    "RaoWuBootstrap(2000)",
    "MeanAdjustedBootstrap(2000)",
    "Woodruff(method=Jackknife())",
)


def as_stored(
    asked: tuple[Method | None, ...], manifest: dict[str, Any]
) -> tuple[Method | None, ...]:
    """The methods asked for, with what they leave open filled in as the checkpoint has it."""
    texts, first_asked = manifest["study"]["methods"], manifest.get("methods_asked")
    if len(texts) != len(asked):
        return asked

    def settled(position: int, method: Method | None) -> Method | None:
        text = texts[position]
        if repr(method) == text:
            return method
        if first_asked:
            return parse(text) if repr(method) == first_asked[position] else method
        if method is None:
            return parse(text) if text in _EARLY_DEFAULTS else None
        if getattr(method, "method", "") is None:  # a wrapper, as in Woodruff()
            inner = map(parse, (*_EARLY_DEFAULTS, "Linearization()"))
            filled = (method._changed(method=each) for each in inner)
            return next((each for each in filled if repr(each) == text), method)
        return method

    return tuple(settled(*each) for each in enumerate(asked))


def parse(text: str) -> Method:
    """The method that prints as `text`. Only literals and fastboot's own methods are built."""
    kinds = {kind.__name__: kind for kind in _descendants(Method)}

    def build(node: ast.expr) -> Any:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return ast.literal_eval(node)
        keywords = {str(each.arg): build(each.value) for each in node.keywords}
        return kinds[node.func.id](*map(build, node.args), **keywords)

    try:
        method = build(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, MemoryError):
        method = None
    if not isinstance(method, Method):
        raise InputError(
            f"The checkpoint was begun with the method {text!r:.200}, which this version cannot "
            "build. It was left as it is, and load_study still opens it."
        )
    return method


def _descendants(kind: Any) -> Iterator[Any]:
    for child in kind.__subclasses__():
        if child.__module__.startswith("fastboot."):
            yield child
            yield from _descendants(child)
