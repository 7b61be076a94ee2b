"""Seeded ways to damage a file."""

import numpy as np


def flipped(data, rng):
    damaged = bytearray(data)
    damaged[rng.integers(len(data))] ^= 1 << rng.integers(8)
    return bytes(damaged)


def cut(data, rng):
    """Without its end, or without a piece."""
    start, end = np.sort(rng.integers(len(data), size=2))
    return data[:start] + (data[end:] if rng.random() < 0.5 else b"")


def swapped(data, rng):
    """With two pieces in each other's places."""
    a, b, c, d = np.sort(rng.integers(len(data), size=4))
    return data[:a] + data[c:d] + data[b:c] + data[a:b] + data[d:]


def swapped_lines(data, rng):
    lines = data.splitlines(keepends=True)
    i, j = rng.integers(len(lines), size=2)
    lines[i], lines[j] = lines[j], lines[i]
    return b"".join(lines)


def versions(data, count, ways=(flipped, cut, swapped)):
    """So many for each way, the same on every run."""
    rng = np.random.default_rng(0)
    return (way(data, rng) for way in ways for _ in range(count))
