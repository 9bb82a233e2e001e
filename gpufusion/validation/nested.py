"""Nested cross-validation (Zou 2025, section 6.5.1).

The best of many models is partly the luckiest, so its own score flatters it. Here each fold's
model is chosen by a cross-validation of the other folds alone, and is then scored on that fold.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from gpufusion.validation.scores import overall
from gpufusion.validation.tasks import FoldResult

Data = TypeVar("Data")

NESTED = "nested tuning"


def _rmspe(results: Sequence[FoldResult]) -> float:
    return float(overall(pd.concat([result.samples for result in results]))["rmspe"])


def tuned_results(
    outer: Sequence[Sequence[FoldResult]],
    training: Callable[[int], Data],
    score: Callable[[Data], Sequence[Sequence[FoldResult]]],
) -> tuple[list[FoldResult], list[int]]:
    """Each fold's result under the model that its training data choose, and which those are.

    Args:
        outer: The results by model and fold.
        training: A fold's training data.
        score: The results by model and inner fold, on such data.
    """
    results, winners = [], []
    for k in range(len(outer[0])):
        inner = score(training(k))
        winners.append(int(np.argmin([_rmspe(by_fold) for by_fold in inner])))
        seconds = sum(result.seconds for by_fold in inner for result in by_fold)
        chosen = outer[winners[-1]][k]
        results.append(chosen._replace(seconds=chosen.seconds + seconds))
    return results, winners
