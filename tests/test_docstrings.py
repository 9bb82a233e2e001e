"""Every public class and function has an example, which runs after ``import gpufusion as gf``."""

import doctest
import warnings

import pytest

import gpufusion as gf

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (gf, gf.explore, gf.plot)
    for name in module.__all__
    if callable(getattr(module, name))
}
SLOW = {
    f"gpufusion.{name}"
    for name in (
        "Fit",
        "batch",
        "cross_validate",
        "demo",
        "summarise",
        "write_exploration",
        "plot.spectra",
        "plot.time_wavelength",
    )
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PUBLIC]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"gf": gf}, name, None, 0)
    assert example.examples
    with warnings.catch_warnings(action="ignore"):
        assert not doctest.DocTestRunner(verbose=False).run(example).failed
