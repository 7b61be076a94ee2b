"""The regime filter's likelihood beside hmmlearn's, on the same hidden Markov model."""

import numpy as np
from hmmlearn.hmm import GaussianHMM
from measure import timed
from scipy.linalg import expm

import mfgjax


def likelihood(quick):
    h, drifts, generator = 0.01, np.array([-1.0, 1.0]), np.array([[-1.0, 1.0], [2.0, -2.0]])
    ours = mfgjax.RegimeDrift(
        price=0.0, sigma=0.2, drifts=drifts, generator=generator, prior=[2 / 3, 1 / 3]
    )
    theirs = GaussianHMM(2, implementation="scaling")
    theirs.startprob_, theirs.transmat_ = np.array([2 / 3, 1 / 3]), expm(generator * h)
    theirs.means_, theirs.covars_ = h * drifts[:, None], np.full((2, 1), 0.04 * h)
    changes = np.tile(theirs.sample(10_000, random_state=0)[0], (100, 1))
    time, price = h * np.arange(len(changes) + 1), np.append(0, np.cumsum(changes))
    found, seconds, _ = timed(lambda: mfgjax.log_likelihood(ours, time, price), 3)
    expected, reference, _ = timed(lambda: theirs.score(changes), 3)
    yield {
        "observations": len(changes),
        "mfgjax seconds": seconds,
        "hmmlearn seconds": reference,
        "time ratio": seconds / reference,
        "relative difference": abs(float(found) / expected - 1),
    }
