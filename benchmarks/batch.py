"""The throughput of `gpufusion batch` on small lakes, beside one worker or another checkout."""

import argparse
import os
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd

import gpufusion as gf
from benchmarks.measure import run_gpufusion
from gpufusion.io.export import write_source

# Each kind of lake's simulation, its response's suffix, and its settings.
KINDS = {
    # Ten stations and some 500 pixels over two years, under the default model.
    "stations": ("lake", "csv", ['transform = "log"', 'covariate_transform = "log"']),
    # Two sensors on some 200 pixels and 39 months, under the published one.
    "published": (
        "reflectance",
        "nc",
        ['preset = "published"', "prior_rate = 1e-6", "warmup = 200", "draws = 400"],
    ),
}


def lake_files(folder: Path, k: int, kind: str) -> tuple[Path, Path]:
    return folder / f"lake{k}-response.{KINDS[kind][1]}", folder / f"lake{k}-covariate.nc"


def write_lakes(folder: Path, count: int, kind: str) -> Path:
    design, _, settings = KINDS[kind]
    lines = ["[defaults]", *settings]
    for k in range(count):
        lake, (response, covariate) = gf.simulate(design, seed=k), lake_files(folder, k, kind)
        write_source(lake.response, response, overwrite=True)
        write_source(lake.covariate, covariate, overwrite=True)
        lines += [
            f"[lakes.lake{k}]",
            f'response = "{response.name}"',
            f'covariate = "{covariate.name}"',
        ]
    (folder / "lakes.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "lakes.toml"


def throughput(folder: Path, count: int, kind: str, workers: int) -> float:
    """Lakes a minute, start included, once a first lake has compiled the kernels."""
    flags = "-o", folder / "out", "--overwrite", "--workers", workers, "--backend", "numpy"
    run_gpufusion("batch", write_lakes(folder, 1, kind), *flags)
    seconds = run_gpufusion("batch", write_lakes(folder, count, kind), *flags).seconds
    converged = pd.read_csv(folder / "out" / "summary.csv")["converged"].sum()
    print(f"{count} lakes on {workers} workers: {seconds:.0f} s; {converged} converged", flush=True)
    return 60 * count / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lakes", type=int, default=200)
    parser.add_argument("--kind", default="stations", choices=list(KINDS))
    parser.add_argument(
        "--checkout", help="the baseline is this one on two workers, not ours on one"
    )
    parser.add_argument("--baseline-lakes", type=int, help="fewer, if the baseline is slow")
    options = parser.parse_args()
    other = {"PYTHONPATH": options.checkout, "PYTHONSAFEPATH": "1"} if options.checkout else {}
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        ours = throughput(Path(first), options.lakes, options.kind, 2)
        with mock.patch.dict(os.environ, other):
            count = options.baseline_lakes or options.lakes
            theirs = throughput(Path(second), count, options.kind, 2 if other else 1)
    print(f"{ours:.1f} lakes a minute, {ours / theirs:.2f} times the baseline's {theirs:.1f}")


if __name__ == "__main__":
    main()
