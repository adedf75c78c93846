"""Hadamard matrices of nearly minimal order, by Paley's two constructions and by doubling."""

import math
from functools import lru_cache

import numpy as np

_DOUBLING = np.array([[1, 1], [1, -1]], dtype=np.int8)


@lru_cache(maxsize=4)
def hadamard(n_columns: int) -> np.ndarray:
    """`n_columns` orthogonal columns of +1 and -1, each summing to zero, with few rows."""
    order = 4 * (n_columns // 4 + 1)
    while (matrix := _of_order(order)) is None:
        order += 4
    columns = (matrix * matrix[:, :1])[:, 1 : n_columns + 1]
    columns.setflags(write=False)
    return columns


def _of_order(order: int) -> np.ndarray | None:
    if order == 2:
        return _DOUBLING
    if order % 4:
        return None
    if _is_prime(order - 1):
        return _conference(order - 1, sign=-1) + np.eye(order, dtype=np.int8)
    field = order // 2 - 1
    root = math.isqrt(field)
    if field % 4 == 1 and (_is_prime(field) or (root * root == field and _is_prime(root))):
        diagonal = np.kron(np.eye(field + 1, dtype=np.int8), np.array([[1, -1], [-1, -1]], np.int8))
        return np.kron(_conference(field, sign=1), _DOUBLING) + diagonal
    half = _of_order(order // 2)
    return None if half is None else np.kron(_DOUBLING, half)


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def _conference(field: int, sign: int) -> np.ndarray:
    """The bordered table of quadratic characters of differences, in GF(p) or GF(p**2)."""
    prime = field if _is_prime(field) else math.isqrt(field)
    character = np.full(prime, -1, dtype=np.int8)
    character[np.arange(prime) ** 2 % prime] = 1
    character[0] = 0
    surd, whole = np.divmod(np.arange(field, dtype=np.int32), prime)
    difference = whole[:, None] - whole
    if field != prime:  # a + b * sqrt(d) is a square exactly when its norm a**2 - d * b**2 is one
        difference = difference**2 - int(character.argmin()) * (surd[:, None] - surd) ** 2
    matrix = np.ones((field + 1, field + 1), dtype=np.int8)
    matrix[1:, 1:] = character[difference % prime]
    matrix[1:, 0] = sign
    matrix[0, 0] = 0
    return matrix
