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

_LOGS = ['transform = "log"', 'covariate_transform = "log"']
_PUBLISHED = ['preset = "published"', "prior_rate = 1e-6", "warmup = 200", "draws = 400"]
# Each kind of lake's simulation, its two files' suffixes, and its settings.
KINDS = {
    # Ten stations over two years, and the satellite's values at them, as Lake Erie's data are.
    "stations": ("lake", ("csv", "csv"), _LOGS),
    # The same with whole images of 425 pixels.
    "images": ("lake", ("csv", "nc"), _LOGS),
    # Two sensors on some 200 pixels and 39 months.
    "published": ("reflectance", ("nc", "nc"), _PUBLISHED),
}


def lake_files(folder: Path, k: int, kind: str) -> list[Path]:
    return [
        folder / f"lake{k}-{role}.{end}" for role, end in zip("yx", KINDS[kind][1], strict=True)
    ]


def write_lakes(folder: Path, count: int, kind: str) -> Path:
    design, _, settings = KINDS[kind]
    lines = ["[defaults]", *settings]
    for k in range(count):
        lake, (response, covariate) = gf.simulate(design, seed=k), lake_files(folder, k, kind)
        seen = lake.covariate
        if kind == "stations":
            seen = seen.sel(lon=lake.response["lon"], lat=lake.response["lat"], method="nearest")
        write_source(lake.response, response, overwrite=True)
        write_source(seen, covariate, overwrite=True)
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
    table = pd.read_csv(folder / "out" / "summary.csv")
    print(
        f"{count} lakes on {workers} workers: {seconds:.0f} s, and {table['seconds'].median():.1f} "
        f"for the median lake; {table['converged'].sum()} converged",
        flush=True,
    )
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
