"""Geweke's (2004) joint-distribution test, on every update alone and on whole sweeps."""

import importlib.util
import inspect
import sys

import pytest

from gpufusion.backend.portable import Kernel
from gpufusion.fusion.sampler import curves
from gpufusion.fusion.sampler.chain import steps
from gpufusion.fusion.sampler.curves import draw_curves, draw_other_curves, draw_precisions
from gpufusion.fusion.sampler.daily import draw_dates
from gpufusion.fusion.sampler.errors import draw_errors
from gpufusion.fusion.sampler.exchange import exchange_intercept
from gpufusion.fusion.sampler.fields import draw_fields, move_fields
from gpufusion.fusion.sampler.patterns import draw_pattern
from gpufusion.fusion.sampler.rescale import rescale_field
from gpufusion.fusion.sampler.spectra import draw_band_precisions, draw_intercept
from tests.fusion.joint import Joint
from tests.fusion.joint_errors import TwoCovariateJoint, UntidyJoint
from tests.fusion.joint_spectra import SpectralJoint

# Some 2,000 scores are looked at in all. A correct sampler passes this with probability 0.99.
LIMIT = 4.6

CASES = {
    "published, few knots": {"shared": False, "sites": 7, "ranks": (2, 1)},
    "published, all knots": {"shared": False, "sites": 3, "ranks": (3, 3)},
    "published, Fourier": {
        "shared": False,
        "sites": 3,
        "ranks": (2, 2),
        "basis": "fourier",
        "size": 3,
    },
    "auto, few knots": {"shared": True, "sites": 7, "ranks": (2, 1)},
    "auto, all knots": {"shared": True, "sites": 3, "ranks": (3, 2)},
    "published, binned": {"shared": False, "sites": 7, "ranks": (2, 1), "binned": 1.0},
    # A mass that is too light leaves the Metropolis test enough to do for a slip in it to show.
    "published, coarsely binned": {"shared": False, "sites": 12, "ranks": (2, 2), "binned": 0.5},
    "auto, untidy": {"kind": UntidyJoint, "sites": 4, "ranks": (3, 2)},
    "published, two covariates": {"kind": TwoCovariateJoint, "sites": 5, "ranks": (2, 1)},
    "spectra": {"kind": SpectralJoint, "sites": 3, "ranks": (2, 1)},
}


def make_joint(case):
    settings = dict(CASES[case])
    return settings.pop("kind", Joint)(**settings)


def rounds_of(case):
    """Gross errors are seen only through heavy tails, which take more data."""
    return 4 if case == "auto, untidy" else 2


def sweep_of(joint):
    model = joint.data(joint.parameters())[0]
    return steps(model, joint.model.regression.binned is not None)


def worst(scores):
    name = max(scores, key=lambda name: abs(scores[name]))
    return abs(scores[name]), name


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_update_and_the_sweep_keep_the_joint_distribution(case):
    joint = make_joint(case)
    sweep = sweep_of(joint)
    for chosen in [*[(step,) for step in sweep], sweep]:
        score, statistic = worst(joint.z_scores(chosen, rounds_of(case)))
        assert score < LIMIT, f"{[step.__name__ for step in chosen]} shifts {statistic}"


def test_the_cases_reach_both_forms_of_the_regression():
    forms = {make_joint(case).model.regression._kernels is None for case in CASES}
    assert forms == {True, False}


PLANTED = {
    draw_curves: ("published, few knots", "float(m * n)", "float(m * n - 2)"),
    draw_fields: (
        "published, few knots",
        "scale, target, precision, RELAXED_SPREAD)",
        "scale, target, precision)",
    ),
    rescale_field: (
        "published, few knots",
        "power = 2 * prior_shape",
        "power = 1 + 2 * prior_shape",
    ),
    draw_precisions: ("published, all knots", "v.size / len(v)", "v.size / len(v) - 1"),
    draw_dates: (
        "auto, few knots",
        "daily_shape * log(new / old)",
        "(daily_shape - 1) * log(new / old)",
    ),
    draw_pattern: ("auto, all knots", " + logs[s] - logs[c]", ""),
    exchange_intercept: (
        "auto, all knots",
        "power[c, j] / posterior",
        "0.8 * power[c, j] / posterior",
    ),
    move_fields: ("published, coarsely binned", "(log_ratio, 0.0)", "(0.5 * log_ratio, 0.0)"),
    draw_intercept: ("spectra", "before + after", "before + 0.5 * after"),
    draw_band_precisions: ("spectra", "squares[:, band]", "squares[:, 0]"),
    draw_other_curves: (
        "published, two covariates",
        "data.observations, ",
        "data.observations - 1, ",
    ),
    draw_errors: ("auto, untidy", "(2 * spread * spread)", "(2.2 * spread * spread)"),
}
# These steps are several draws in one, and each of the others gets an error too.
MORE_PLANTED = {
    "class": (draw_errors, "auto, untidy", "* sqrt(precision)", "* exp(0.45 * log(precision))"),
    "gross": (draw_errors, "auto, untidy", "= gross[c, t, ", "= 0.8 * gross[c, t, "),
    "bound": (draw_errors, "auto, untidy", "- 2 * log(height", "- 1.8 * log(height"),
    "shift": (draw_errors, "auto, untidy", "maximum(1 - share,", "maximum(1 - 0.9 * share,"),
    "relaxed": (draw_curves, "published, few knots", "(RELAXATION, ", "(0.9 * RELAXATION, "),
}


def with_planted_error(step, right, wrong, folder):
    """The step, from a changed copy of its module. Kernels that are as they were stay compiled."""
    original = sys.modules[step.__module__]
    source = inspect.getsource(original)
    assert right in source
    (path := folder / "planted.py").write_text(source.replace(right, wrong), encoding="utf-8")
    spec = importlib.util.spec_from_file_location(step.__module__, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    for name, kernel in vars(original).items():
        if isinstance(kernel, Kernel):
            parts = (kernel, *kernel.helpers.values())
            if not any(right in inspect.getsource(part.function) for part in parts):
                setattr(module, name, kernel)
    return getattr(module, step.__name__)


def test_every_update_has_a_planted_error():
    every = {step for case in CASES for step in sweep_of(make_joint(case))}
    assert set(PLANTED) == every | {draw_band_precisions}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "case", "right", "wrong"),
    [(step, *error) for step, error in PLANTED.items()] + list(MORE_PLANTED.values()),
    ids=[*(step.__name__ for step in PLANTED), *MORE_PLANTED],
)
def test_a_planted_error_is_caught(step, case, right, wrong, monkeypatch, tmp_path):
    planted = with_planted_error(step, right, wrong, tmp_path)
    if step is draw_band_precisions:
        monkeypatch.setattr(curves, step.__name__, planted)
        planted = draw_precisions
    score, _ = worst(make_joint(case).z_scores((planted,), rounds_of(case)))
    assert score > LIMIT
