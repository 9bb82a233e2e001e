"""The throughput of `gpufusion batch` on many small lakes, with one worker and with two."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import gpufusion as gf
from benchmarks.measure import run_gpufusion
from gpufusion.io.export import write_source


def write_lakes(folder: Path, count: int) -> Path:
    """Lakes of some 200 pixels and 39 months, each fitted with the published model."""
    lines = [
        "[defaults]",
        'preset = "published"',
        "prior_rate = 1e-6",
        "warmup = 200",
        "draws = 400",
    ]
    lines += [f'{role} = "{{name}}-{role}.nc"' for role in ("response", "covariate")]
    for k in range(count):
        lake = gf.simulate("reflectance", seed=k)
        for role in ("response", "covariate"):
            write_source(getattr(lake, role), folder / f"lake{k}-{role}.nc", overwrite=True)
        lines.append(f"[lakes.lake{k}]")
    (folder / "lakes.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "lakes.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lakes", type=int, default=50)
    options, seconds = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_gpufusion(
            "batch", write_lakes(folder, 1), "-o", folder / "compiling", "--backend", "numpy"
        )
        manifest = write_lakes(folder, options.lakes)
        for workers in (1, 2):
            output = folder / f"by-{workers}"
            flags = ("--workers", workers, "--backend", "numpy")
            seconds.append(run_gpufusion("batch", manifest, "-o", output, *flags).seconds)
            converged = pd.read_csv(output / "summary.csv")["converged"].sum()
            print(
                f"{workers} worker(s): {seconds[-1]:.0f} s, start included; {converged} converged"
            )
    print(f"Two single-threaded workers give {seconds[0] / seconds[1]:.2f} times the throughput")


if __name__ == "__main__":
    main()
