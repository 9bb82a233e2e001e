"""One table of answers, from a saved fit or from every lake of a batch."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from gpufusion._errors import InputError, warn
from gpufusion._load import load
from gpufusion._progress import Progress
from gpufusion._words import some_of
from gpufusion.cluster.batch import SUMMARY, cause, read_summary, usual_values
from gpufusion.cluster.connect import Cluster, Workers, choose_cluster
from gpufusion.cluster.tasks import run_tasks
from gpufusion.io.regions import RegionSource
from gpufusion.summaries.answers import COLUMNS, NoRegionError, Question, announced
from gpufusion.summaries.notes import Note


def batch_results(folder: Path) -> dict[str, Path | None]:
    """Each lake's result, or ``None`` if it has none."""
    table = read_summary(folder / SUMMARY)
    # Only the last part of a name, so that an edited summary cannot lead out of its folder.
    files = [folder / Path(name).name if name else None for name in table["file"]]
    return dict(zip(table["lake"], files, strict=True))


def _answer(path: Path, question: Question, backend: str) -> tuple[pd.DataFrame, list[Note]]:
    return load(path)._answer(question, backend)


def _joined(
    answers: dict[str, tuple[pd.DataFrame, list[Note]]], question: Question
) -> tuple[pd.DataFrame, list[Note]]:
    tables = [table.assign(lake=lake) for lake, (table, _) in answers.items()]
    whole = pd.concat(tables, ignore_index=True)
    bands = ["wavelength"] if "wavelength" in whole else []
    notes = [
        note._replace(text=f"{lake}: {note.text}")
        for lake, (_, lake_notes) in answers.items()
        for note in lake_notes
    ]
    if question.regions:
        reached = set(whole["region"])
        if empty := [name for name in question.regions.outlines if name not in reached]:
            text = f"{question.regions.label}: these regions reach no lake, and have no rows"
            notes.append(Note(f"{text}: {some_of(empty)}.", grave=True))
    return whole[["lake", *COLUMNS[:2], *bands, *COLUMNS[2:]]], notes


def _ask_lakes(
    results: dict[str, Path | None],
    question: Question,
    cluster: Cluster,
    backend: str,
    progress: bool,
) -> tuple[dict[str, tuple[pd.DataFrame, list[Note]]], dict[str, str]]:
    """The lakes' answers, and why each other lake has none. Both are in the batch's order."""
    files = {lake: file for lake, file in results.items() if file is not None}
    lakes = list(files)
    backend = cluster.backend(backend, usual_values([[file] for file in files.values()]))
    tasks = [(file, question, backend) for file in files.values()]
    with cluster.connect(len(tasks), backend) as connected:
        running = run_tasks(connected, _answer, tasks, cluster.threads)
        counter = Progress("Summarising", "lake[s]", len(tasks), progress)
        outcomes = {lakes[outcome.task]: outcome for outcome in counter.over(running)}
    answers, left_out = {}, {}
    for lake in results:
        if lake not in outcomes:
            left_out[lake] = "It has no result."
        elif (error := outcomes[lake].error) is None:
            answers[lake] = outcomes[lake].value
        elif isinstance(error, NoRegionError):
            left_out[lake] = "No region reaches it."
        else:
            left_out[lake] = cause(error)
    return answers, left_out


def summarise(
    result: str | os.PathLike[str],
    per: str | None = None,
    *,
    regions: RegionSource | None = None,
    threshold: float | None = None,
    region_field: str | None = None,
    region_layer: str | None = None,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool = False,
    client: Any = None,
    scheduler: str | os.PathLike[str] | None = None,
    workers: Workers = None,
    threads: int = 1,
    gpus: bool = False,
) -> pd.DataFrame:
    """`Fit.summarise` of a saved fit, or of every lake in the folder of a `batch`.

    For a batch the table starts with a column ``lake``, and each lake has the ``regions`` that
    reach it. ``client`` and the arguments after it are as for `cross_validate`.

    Raises:
        InputError: No lake could be summarised.

    Warns:
        DataWarning: As `Fit.summarise` does, and for each lake that is left out.
            ``attrs["left_out"]`` gives their causes by name.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.SSFPCA(transform="log").fit(images)
        >>> fit.save("filled.nc")
        >>> list(gf.summarise("filled.nc", "month"))
        ['region', 'time', 'statistic', 'estimate', 'lower', 'upper']
    """
    question = Question.of(per, regions, threshold, region_field, region_layer, seed)
    cluster = choose_cluster(client, scheduler, workers, threads, gpus)
    path = Path(result).expanduser()
    path = path.parent if path.name == SUMMARY else path
    if not path.is_dir():
        return announced(*load(path)._answer(question, cluster.backend(backend), progress))

    results, question = batch_results(path.absolute()), replace(question, among_lakes=True)
    answers, left_out = _ask_lakes(results, question, cluster, backend, progress)
    if not answers:
        first = next((f" For {lake}: {text}" for lake, text in left_out.items()), "")
        lakes = (
            "its one lake cannot" if len(results) == 1 else f"none of its {len(results)} lakes can"
        )
        raise InputError(f"{path}: {lakes} be summarised.{first}")
    for lake, text in left_out.items():
        warn(f"Lake {lake} is left out. {text}")
    table = announced(*_joined(answers, question))
    table.attrs["left_out"] = left_out
    return table
