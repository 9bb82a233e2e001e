"""A saved fit's error at held-out stations."""

import pandas as pd
import pytest

import gpufusion as gf
from gpufusion.fusion.exact.predict import ExactPredictor
from gpufusion.validation.folds import make_folds
from gpufusion.validation.held_out import held_out
from tests.helpers import network, quick_fit
from tests.test_formats import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")


@pytest.mark.slow
def test_a_saved_fit_whose_sensors_have_their_own_places_is_fitted_again(tmp_path):
    (response, first), second = network(4, 10), network(6, 7, step="27D")[1]
    quick_fit(gf.NSD(engine="gibbs"), response[:20], [first, second]).save(tmp_path / "fit.nc")
    scores, values, refitted, _ = held_out(gf.load(tmp_path / "fit.nc"))
    assert (values, refitted) == (20, True)
    assert scores["this model"]["rmspe"] < scores["raw covariate"]["rmspe"] / 3


def test_an_older_default_is_not_scored_as_todays():
    with pytest.raises(gf.InputError, match="older gpufusion"):
        held_out(gf.load(FORMATS / "4-nsd-gibbs.nc"))


def test_a_slip_does_not_swamp_the_scores():
    fit = gf.load(FORMATS / "5-nsd-two-sensors.nc")
    scores, values, refitted, suspects = held_out(fit)
    assert (values, refitted, suspects) == (fit._problem.observations - 1, False, 1)
    assert max(scores[name]["rmspe"] for name in ("this model", "inverse distance")) < 0.5


def test_the_model_and_the_baselines_share_folds_when_a_station_has_only_a_slip(monkeypatch):
    response, covariate = network(8, 10)
    sound = response[response["station"] != "S1"]
    fit = gf.NSD().fit(pd.concat([response[:1].assign(chla=4000.0), sound]), covariate)
    groups, left_out = [], ExactPredictor.left_out
    monkeypatch.setattr(
        ExactPredictor, "left_out", lambda *given: groups.extend(given[1]) or left_out(*given)
    )
    _, values, _, suspects = held_out(fit)
    assert (values, suspects) == (70, 1)
    without = gf.NSD()._align(sound, covariate)
    expected = [set(without.site_name[fold.sites]) for fold in make_folds(without, "spatial", 5, 0)]
    assert [set(fit._problem.site_name[group]) for group in groups] == expected
