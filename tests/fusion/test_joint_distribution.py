"""Geweke's (2004) joint-distribution test, on every update alone and on whole sweeps."""

import inspect
import sys

import pytest

from gpufusion.fusion.sampler import curves
from gpufusion.fusion.sampler.chain import steps
from gpufusion.fusion.sampler.curves import draw_curves, draw_other_curves, draw_precisions
from gpufusion.fusion.sampler.daily import draw_dates, exchange_intercept
from gpufusion.fusion.sampler.errors import draw_errors
from gpufusion.fusion.sampler.fields import draw_fields, move_fields, rescale_field
from gpufusion.fusion.sampler.patterns import draw_pattern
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
    "published, binned": {"shared": False, "sites": 7, "ranks": (2, 1), "binned": True},
    # Six sites to a patch leave the Metropolis test enough to do for a slip in it to show.
    "published, coarsely binned": {"shared": False, "sites": 12, "ranks": (2, 2), "binned": True},
    "auto, untidy": {"kind": UntidyJoint, "sites": 4, "ranks": (3, 2)},
    "published, two covariates": {"kind": TwoCovariateJoint, "sites": 5, "ranks": (2, 1)},
    "spectra": {"kind": SpectralJoint, "sites": 3, "ranks": (2, 1)},
}


def make_joint(case):
    settings = dict(CASES[case])
    return settings.pop("kind", Joint)(**settings)


def sweep_of(joint):
    model = joint.data(joint.parameters())[0]
    return steps(model, joint.model.regression.binned is not None)


def worst(scores):
    name = max(scores, key=lambda name: abs(scores[name]))
    return abs(scores[name]), name


@pytest.mark.parametrize("case", CASES)
def test_each_update_and_the_sweep_keep_the_joint_distribution(case):
    joint = make_joint(case)
    sweep = sweep_of(joint)
    for chosen in [*[(step,) for step in sweep], sweep]:
        score, statistic = worst(joint.z_scores(chosen, rounds=2))
        assert score < LIMIT, f"{[step.__name__ for step in chosen]} shifts {statistic}"


def test_the_cases_reach_both_forms_of_the_regression():
    forms = {make_joint(case).model.regression._kernels is None for case in CASES}
    assert forms == {True, False}


PLANTED = {
    draw_curves: ("published, few knots", "m * n * jump", "(m * n - 2) * jump"),
    draw_fields: (
        "published, few knots",
        "scale, target, precision, _RELAXED_SPREAD)",
        "scale, target, precision)",
    ),
    rescale_field: (
        "published, few knots",
        "power = 2 * PRIOR_SHAPE",
        "power = 1 + 2 * PRIOR_SHAPE",
    ),
    draw_precisions: ("published, all knots", "v.size / len(v)", "v.size / len(v) - 1"),
    draw_dates: (
        "auto, few knots",
        "PRIOR_SHAPE * xp.log(ratio)",
        "(PRIOR_SHAPE - 1) * xp.log(ratio)",
    ),
    draw_pattern: ("auto, all knots", " + xp.log(root).sum(axis=1)", ""),
    exchange_intercept: ("auto, all knots", "power / posterior", "0.8 * power / posterior"),
    move_fields: (
        "published, coarsely binned",
        "xp, rng, log_ratio,",
        "xp, rng, 0.5 * log_ratio,",
    ),
    draw_intercept: ("spectra", "before + after", "before + 0.5 * after"),
    draw_band_precisions: ("spectra", "squares[:, band]", "squares[:, 0]"),
    draw_other_curves: (
        "published, two covariates",
        "series.observations, squares)}",
        "series.observations - 1, squares)}",
    ),
    draw_errors: ("auto, untidy", "(2 * errors.spread**2)", "(2.2 * errors.spread**2)"),
}
# That step is four draws in one, and each of the others gets an error too.
MORE_PLANTED = {
    "class": ("share * xp.sqrt(precision) *", "share * precision**0.45 *"),
    "gross": ("density + errors.gross[", "density + 0.8 * errors.gross["),
    "bound": ("- 2 * xp.log(uniforms[0]", "- 1.8 * xp.log(uniforms[0]"),
    "shift": ("xp.maximum(1 - share, 0.0)", "xp.maximum(1 - 0.9 * share, 0.0)"),
}


def test_every_update_has_a_planted_error():
    every = {step for case in CASES for step in sweep_of(make_joint(case))}
    assert set(PLANTED) == every | {draw_band_precisions}


@pytest.mark.parametrize(
    ("step", "case", "right", "wrong"),
    [(step, *own) for step, own in PLANTED.items()]
    + [(draw_errors, "auto, untidy", *own) for own in MORE_PLANTED.values()],
    ids=[*(step.__name__ for step in PLANTED), *MORE_PLANTED],
)
def test_a_planted_error_is_caught(step, case, right, wrong, monkeypatch):
    source = inspect.getsource(sys.modules[step.__module__])
    assert right in source
    namespace = {"__name__": step.__module__}
    exec(source.replace(right, wrong), namespace)
    planted = namespace[step.__name__]
    if step is draw_band_precisions:
        monkeypatch.setattr(curves, step.__name__, planted)
        planted = draw_precisions
    score, _ = worst(make_joint(case).z_scores((planted,), rounds=2))
    assert score > LIMIT
