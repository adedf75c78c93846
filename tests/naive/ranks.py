"""Quantile rules, inequality and poverty under one explicit vector of weights."""

import numpy as np

PLACES = {
    "hf4": (0, 0),
    "hf5": (1 / 2, 0),
    "hf6": (0, 1),
    "hf7": (1, -1),
    "hf8": (1 / 3, 1 / 3),
    "hf9": (3 / 8, 1 / 4),
}
RULES = ["math", "upper", "school", "pooled", *PLACES]


def quantile(y, w, p, rule):
    order = np.argsort(y[w != 0], kind="stable")
    y, w = y[w != 0][order], w[w != 0][order]
    if rule == "school":
        return (quantile(y, w, p, "math") + quantile(y, w, p, "upper")) / 2
    if rule == "pooled":
        values, position = np.unique(y, return_inverse=True)
        return quantile(values, np.bincount(position, w), p, "hf4")
    if rule in PLACES:
        a, b = PLACES[rule]
        return np.interp(p * (w.sum() + b * w[-1]), w.cumsum() - a * w, y)
    margin = 1 - 1e-10 if rule == "math" else 1 + 1e-10
    return y[min(np.searchsorted(w.cumsum(), p * w.sum() * margin), len(y) - 1)]


def gini(y, w):
    return w @ abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def share_ratio(y, w, rule):
    low, high = (quantile(y, w, p, rule) for p in (0.2, 0.8))
    return w @ (y * (y > high)) / (w @ (y * (y <= low)))


def rate(y, w, inside, rule):
    return (w * inside) @ (y < 0.6 * quantile(y, w, 0.5, rule)) / (w @ inside)


def gap(y, w, inside, rule):
    line = 0.6 * quantile(y, w, 0.5, rule)
    return 1 - quantile(y, w * inside * (y < line), 0.5, rule) / line


def density(y, w, at):
    w = w / w.sum()
    spread = (quantile(y, w, 0.75, "math") - quantile(y, w, 0.25, "math")) / 1.34
    bandwidth = min(np.sqrt(w @ (y - w @ y) ** 2), spread) * (w @ w) ** (1 / 3)
    return w @ np.exp(-0.5 * ((y - at) / bandwidth) ** 2) / (bandwidth * np.sqrt(2 * np.pi))


def linearised(y, w, inside, rule):
    """The variables of the share ratio, the rate and the gap in one domain."""
    own = w * inside
    low, high = (quantile(y, own, p, rule) for p in (0.2, 0.8))
    z_low, z_high = ((y - q) * (y <= q) + p * q for p, q in ((0.2, low), (0.8, high)))
    z_ratio = inside * (y - z_high - share_ratio(y, own, rule) * z_low) / (own @ (y * (y <= low)))

    median = quantile(y, w, 0.5, rule)
    line, poor = 0.6 * median, rate(y, w, inside, rule)
    z_line = -0.6 * ((y <= median) - 0.5) / (w.sum() * density(y, w, median))
    z_rate = inside * ((y < line) - poor) / own.sum() + density(y, own, line) * z_line
    middle = quantile(y, own * (y < line), 0.5, rule)
    z_middle = (z_rate / 2 - inside * ((y <= middle) - poor / 2) / own.sum()) / density(
        y, own, middle
    )
    return z_ratio, z_rate, (middle * z_line - line * z_middle) / line**2
