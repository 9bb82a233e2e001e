"""Nested cross-validation (Zou 2025, section 6.5.1).

The best of many models is partly the luckiest, so its own score flatters it. Here each fold's
model is chosen by a cross-validation of the other folds alone, and is then scored on that fold.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from gpufusion.validation.scores import overall
from gpufusion.validation.tasks import FoldResult

NESTED = "nested tuning"


def _rmspe(results: Sequence[FoldResult]) -> float:
    return float(overall(pd.concat([result.samples for result in results]))["rmspe"])


def tuned_results(
    outer: Sequence[Sequence[FoldResult]], tune: Callable[[int], Sequence[Sequence[FoldResult]]]
) -> tuple[list[FoldResult], list[int]]:
    """Each fold's result under the model that its training data choose, and which those are.

    A result counts as converged only if all the fits that chose its model did too.

    Args:
        outer: The results by model and fold.
        tune: From a fold's index, the results by model and inner fold on its training data.
    """
    results, winners = [], []
    for k in range(len(outer[0])):
        inner = tune(k)
        winners.append(int(np.argmin([_rmspe(by_fold) for by_fold in inner])))
        chosen = outer[winners[-1]][k]
        fits = [chosen, *(result for by_fold in inner for result in by_fold)]
        results.append(
            chosen._replace(
                seconds=sum(fit.seconds for fit in fits),
                converged=all(fit.converged for fit in fits),
                # Its model's own row has passed those on.
                notes=(),
            )
        )
    return results, winners
