"""Signs that a signal holds the very moves that it is meant to foretell.

That happens if it was computed from later prices, or is stamped earlier than it was known.
"""

import math

import numpy as np
from scipy.signal import correlate

from mfgjax.fitting.evidence import PerStep
from mfgjax.fitting.signal_estimates import Motion, Regression, Steps

#: No honest signal explains the first of these parts of the variance of the moves that follow it.
#: The second is enough if each move uses the signal up, as it would a window of later returns.
_TOO_MUCH, _TOO_MUCH_IF_USED_UP = 0.5, 0.25
_USED_UP = -0.3  # The correlation of a move with the change in what the signal foretells.
_FEWEST_WINDOWS, _FEWEST_BARS = 30, 10
#: A change in the signal matches one later move if their correlation is above the first of these,
#: and above the second in standard deviations of chance.
_MATCH, _BEYOND_CHANCE = 0.1, 6.0
_LASTS = 0.2  # If a step leaves so much of a signal, its older part shows what it truly foretells.
_CLIP = 3.0  # In standard deviations, so that two outliers make no match.


def suspicion(steps: Steps, every: Regression, j: int, motion: Motion) -> str | None:
    """What is suspect about signal j, if anything is."""
    change = np.sign(every.loading[j]) * motion.news
    is_used_up = np.mean(_tamed(change) * _tamed(every.moves)) < _USED_UP
    most = _TOO_MUCH_IF_USED_UP if is_used_up else _TOO_MUCH
    if (found := _explained(every.design[:, j], every.moves, most)) is not None:
        return found
    return _of_its_own_bar(steps, j) or _matched(steps, every, j, motion)


def _of_its_own_bar(steps: Steps, j: int) -> str | None:
    """For a signal that is held for several steps, and stamped as its bar begins. Either its value
    or its change may hold that bar's move."""
    held = steps.before[:, j]
    starts = np.flatnonzero(np.diff(held, prepend=np.nan))
    if not _FEWEST_BARS <= len(starts) <= len(held) / 2:
        return None
    moves, values = np.add.reduceat(steps.change, starts), held[starts]
    each = values, np.diff(values, prepend=values[0])
    part = max(np.mean(_tamed(x) * _tamed(moves)) ** 2 for x in each)
    if part <= _TOO_MUCH or part * (len(starts) - 2) < (1 - part) * _BEYOND_CHANCE**2:
        return None
    return f"each value explains {part:.0%} of the variance of the move until the next"


def _explained(signal: PerStep, moves: PerStep, most: float) -> str | None:
    so_far = np.cumulative_sum(moves, include_initial=True)
    longest = max(len(moves) // _FEWEST_WINDOWS, 1)
    lengths = 2 ** np.arange(longest.bit_length())
    parts = [
        np.corrcoef(signal[: len(so_far) - n], so_far[n:] - so_far[:-n])[0, 1] ** 2 for n in lengths
    ]
    if not max(parts) > most:
        return None
    count = lengths[np.argmax(parts)]
    over = f"the next {count} moves" if count > 1 else "the next move"
    return f"it explains {max(parts):.0%} of the variance of {over}"


def _matched(steps: Steps, every: Regression, j: int, motion: Motion) -> str | None:
    """An honest signal's news foretells a little of each later move, as its older part does."""
    follows = np.append(False, steps.before[1:, j] == steps.after[:-1, j])
    news = np.roll(motion.news, 1) * follows  # In the signal at the start of each step.
    own = every.design[:, j]
    moves = every.missed + every.loading[j] * own
    chance = 1 / math.sqrt(len(moves))
    if (kept := math.exp(-motion.decay.value * np.median(steps.h))) > _LASTS:
        older = own - news * motion.reach(steps.h) / steps.volatility()
        moves = moves - own * (older @ moves) / (older @ own)
        chance /= kept

    # Bounce lets the last move foretell the next, and a signal may honestly hold the last move.
    last = _tamed(np.roll(every.moves, 1) * follows)
    moves, news = _tamed(moves), _tamed(news)
    count = len(moves)
    by_lead = correlate(moves - last * (last @ moves) / count, news)[count - 1 :] / count
    lead = int(np.argmax(np.abs(by_lead)))
    if not abs(by_lead[lead]) > max(_MATCH, _BEYOND_CHANCE * chance):
        return None
    move = f"the move {lead + 1:,} steps later" if lead else "the very next move"
    return f"its changes have a correlation of {by_lead[lead]:.2f} with {move}"


def _tamed(values: PerStep) -> PerStep:
    """Clipped, and then with a mean of zero and a variance of one."""
    clipped = np.clip(values - values.mean(), -_CLIP * values.std(), _CLIP * values.std())
    return (clipped - clipped.mean()) / (clipped.std() or 1.0)
