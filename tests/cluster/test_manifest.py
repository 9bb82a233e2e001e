import os

import pytest

import gpufusion as gf
from gpufusion.cli.commands import commands
from gpufusion.cluster.manifest import _KINDS, read_manifest


def test_every_mistake_is_reported_before_any_work(manifest, tmp_path):
    mistakes = {
        "a": ("n_bases = 5", "no setting 'n_bases'. Did you mean n_basis"),
        "b": ("n-basis = 2", "n_basis cannot be 2"),
        "c": ('response = "nowhere.csv"', "nowhere.csv: no such file"),
        "d": ('chains = "four"', "chains cannot be 'four'"),
        "e": ('model = "frk"\nknots = 5', "--knots does not apply to --model frk"),
        "f": ('period = "soon"', "Cannot use the period"),
        "g": ('at = "whenever, now"', "Cannot read the dates"),
        "h": ("response_missing = [true]", "response_missing cannot be"),
        "i": ('lake_mask = "mask.nc"', "mask.nc: no such file"),
        "j": ("seed = -1", "seed cannot be -1"),
        "k": ("transform = [1]", "transform cannot be"),
        "l": ('time_means = "often"', "not a step"),
        "A": ("", "another lake has this name"),
    }
    path = manifest(good="", **{name: text for name, (text, _) in mistakes.items()})
    with pytest.raises(gf.InputError, match=r"lakes\.toml: nothing was run") as caught:
        gf.batch(path, tmp_path / "out")
    lines = str(caught.value).splitlines()[1:]
    for line, (name, (_, message)) in zip(lines, mistakes.items(), strict=True):
        assert f"lake '{name}'" in line
        assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no lakes"),
        ("[lakes", "not TOML"),
        ("format_version = 2", "Upgrade"),
        ("[lake.a]", "out of place"),
        ("[lakes]\na = 1", "not a table"),
        ('[lakes."../up"]', "name cannot be"),
        ('[[lakes]]\nname = "a"\nresponse = "lakes.toml"', "needs a covariate"),
    ],
)
def test_a_malformed_manifest(tmp_path, text, message):
    (tmp_path / "lakes.toml").write_text(text)
    with pytest.raises(gf.InputError, match=message):
        read_manifest(tmp_path / "lakes.toml")


def test_seeds_and_keys_follow_the_lake_and_not_its_place_or_its_files_times(manifest, tmp_path):
    a, b, c = read_manifest(manifest(a="", b="", c="seed = 7"))
    assert a.job.fitting["seed"] != b.job.fitting["seed"]
    assert c.job.fitting["seed"] == 7
    os.utime(tmp_path / "b-y.csv", (0, 0))
    assert read_manifest(manifest(b=""))[0][1:] == b[1:]
    assert read_manifest(manifest(b="n_basis = 6"))[0].key != b.key
    (tmp_path / "b-y.csv").write_text((tmp_path / "b-y.csv").read_text().replace("3.", "4."))
    assert read_manifest(manifest(b=""))[0].key != b.key


def test_a_manifest_takes_every_option_that_decides_a_result():
    for_the_run = {"output", "overwrite", "backend", "progress", "checkpoint", "checkpoint_seconds"}
    for_the_run |= {"bootstrap", "workers", "threads", "gpus", "scheduler"}
    runs = [command for name, command in commands.commands.items() if name in ("fuse", "fill")]
    assert {p.name for command in runs for p in command.params} - for_the_run <= _KINDS.keys()
