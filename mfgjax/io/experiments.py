"""The paper's experiments, on the bundled scenarios."""

from jaxtyping import Array

from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.seeds import random_key
from mfgjax.io.scenario import load
from mfgjax.studies import experiments
from mfgjax.studies.experiments import MarketPath, MethodErrors, Trends


def reproduce(
    experiment: int,
    *,
    key: Array | int,
    paths: int = 10_000,
    steps: int = 3_600,
    progress: bool | None = None,
) -> MethodErrors | MarketPath | Trends:
    """Run one of the paper's experiments. Pass the result to `print`, `to_frame` or `plot`.

    Args:
        experiment: 1 for the solvers' errors, 2 for one path of the market, or 3 for the effect of
            disagreement.
        key: Seeds the solver and the paths.
        paths: The number of paths, in experiments 1 and 3. The default is the paper's.
        steps: The number of Algorithm 1's steps, in experiment 1. The default is the paper's.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.

    Returns:
        `MethodErrors` for 1, a `MarketPath` for 2, and `Trends` for 3.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        SolverError: A solve has no finite answer.

    Example:
        >>> import mfgjax
        >>> type(mfgjax.reproduce(2, key=0)).__name__
        'MarketPath'
    """
    number, key = checks.count("experiment", experiment, 1, 3), random_key(key)
    gaps = experiments.GAPS
    stages = experiments.STAGES, 1, len(gaps)
    with bars.bar(f"experiment {number}", stages[number - 1], progress) as bar:
        if number == 1:
            return experiments.lsmc_errors(load("consensus"), key, paths, steps, bar.update)
        if number == 2:
            return experiments.market_path(load("market"), key)
        return experiments.disagreement_trends(load("disagreement"), key, paths, gaps, bar.update)
