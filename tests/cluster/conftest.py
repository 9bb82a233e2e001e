import pytest
from distributed import Client, LocalCluster

from gpufusion.cluster.connect import _environment_restored, _listening_locally
from tests.helpers import network

DEFAULTS = """
[defaults]
response = "{name}-y.csv"
covariate = "{name}-x.csv"
preset = "published"
warmup = 20
draws = 20
"""


@pytest.fixture(scope="module")
def client():
    """A real scheduler and two worker processes, on the loopback interface."""
    with (
        _environment_restored(),
        LocalCluster(n_workers=2, threads_per_worker=1, **_listening_locally()) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def manifest(tmp_path):
    """Write a manifest of lakes, each with its own data and these further settings."""

    def write(**lakes):
        for seed, name in enumerate(lakes):
            for table, role in zip(network(seed=seed), "yx", strict=True):
                if not (file := tmp_path / f"{name}-{role}.csv").exists():
                    table.to_csv(file, index=False)
        tables = "".join(f"[lakes.{name}]\n{settings}\n" for name, settings in lakes.items())
        (tmp_path / "lakes.toml").write_text(DEFAULTS + tables)
        return tmp_path / "lakes.toml"

    return write
