"""`Joint` for noise that is not normal, and for a second covariate."""

from dataclasses import replace

import numpy as np
from scipy.stats import cauchy

from gpufusion.fusion.sampler.errors import ETA
from gpufusion.fusion.sampler.model import Errors, Shifts
from gpufusion.fusion.sampler.regression import FieldRegression
from tests.fusion.joint import Joint

SIZES, SHARES = np.array([1.0, 4, 16]), np.array([0.6, 0.3, 0.1])
GROSS, UNIT, SPREAD = 0.4, 0.5, 0.8
LOW, HIGH = -2.0, 3.0


class UntidyJoint(Joint):
    """A sample is a Cauchy number, or has a class's error and is censored beyond two limits."""

    def __init__(self, **settings):
        self.floor = np.linspace(0.7, 2.0, settings["sites"])
        super().__init__(shared=True, **settings)
        self.seen = self.count > 0

    def weights(self, count):
        return count / self.floor

    def data(self, state):
        rng, count = self.rng, np.where(self.seen, self.count * self.floor, 1.0)
        mean, eta = (
            self.design @ state.curve + self.dated(state),
            self.normal(SPREAD**-2, len(self.floor)),
        )
        size = rng.choice(SIZES, mean.shape, p=SHARES) * np.exp(eta)[:, None]
        self.y = mean + self.normal(state.precisions["response"], *count.shape) * np.sqrt(
            self.floor / count
        )
        value = self.y + rng.normal(size=mean.shape) * np.sqrt(
            UNIT * np.maximum(size - self.floor, 0) / count
        )
        gross = rng.random(mean.shape) < GROSS
        value = (
            np.where(gross, cauchy.rvs(scale=3, size=mean.shape, random_state=rng), value)
            * self.seen
        )
        side = ((value > HIGH) * 1.0 - (value < LOW)) * ~gross
        given = np.where(side, np.clip(value, LOW, HIGH), value)
        errors = Errors(
            count=count,
            floor=self.floor,
            eta=None,
            unit=UNIT,
            classes=np.column_stack([SIZES, SHARES]),
            gross=GROSS
            / (1 - GROSS)
            * cauchy.pdf(given, scale=3)
            * np.sqrt(2 * np.pi / count)
            * (side == 0),
            spread=SPREAD,
            side=side,
            first=None,
        )
        # With the same limits for all, a number beyond them is sure to be a gross error.
        errors.gross[(side == 0) & (given != given.clip(LOW, HIGH))] = 1e100
        gram = self._observe(self.design, self.count, mean, state.precisions["response"])[0]
        model = replace(
            self.model,
            response=gram._replace(observations=self.seen.sum()),
            shared=self.model.shared._replace(response=given),
            errors=errors,
        )
        shifts = Shifts(
            eta, value, self.y, np.zeros((5, *count.shape)), np.zeros((3, len(self.floor)))
        )
        self.given, self.side = given, side
        state = state._replace(shifts=shifts, tuning=state.tuning | {ETA: np.ones(eta.shape)})
        return model, state._replace(score=self.score(state))

    def score(self, state):
        self.y = state.shifts.target
        return super().score(state)

    def check(self, model, state):
        super().check(model, state)
        beyond = (state.shifts.value - self.given) * self.seen
        np.testing.assert_allclose(beyond[self.side == 0], 0.0, atol=1e-6)
        assert (beyond * self.side >= -1e-9).all()

    def statistics(self, state):
        eta, value, self.y, *_ = state.shifts
        error = value - self.design @ state.curve - self.dated(state)
        shift, normal = np.tanh(value - self.y), np.tanh(error - (value - self.y))
        size = np.tanh(error) ** 2
        by_sample = {
            "shift": shift,
            "shift squared": shift**2,
            "shift x normal part": shift * normal,
            "normal part x error": normal * np.tanh(error),
            "shift x error": shift**2 * size,
            "eta x error": eta[:, None] * (size - 0.4),
            "error at bounds": np.tanh(error / 2) ** 2 * self.side**2,
            "beyond the limit": np.tanh(value - self.given) * self.side,
            "beyond the limit, squared": np.tanh((value - self.given) / 3) ** 2,
        }
        sums = {name: (values * self.seen).sum(axis=(1, 2)) for name, values in by_sample.items()}
        return (
            super().statistics(state)
            | sums
            | {"eta": eta.sum(axis=1), "eta squared": (eta**2).sum(axis=1)}
        )


class TwoCovariateJoint(Joint):
    def __init__(self, **settings):
        super().__init__(shared=False, **settings)
        self.second = self.rng.normal(size=self.bases[1].shape)
        self.other_design = self.basis.evaluate(np.arange(3, 61, 12))
        self.other_count = (self.rng.random((5, settings["sites"])) < 0.8) * 1.0
        self.rates = self.rates | {"slope_2": 0.05, "covariate_2": 2.0}
        self.model = replace(
            self.model,
            fields=(*self.model.fields, "slope_2"),
            regression=FieldRegression(self.backend, [*self.bases, self.second]),
            rates=self.rates,
            others=(None,),
        )

    def curve(self, state):
        first = super().curve(state._replace(weights=state.weights[:2]))
        return (
            first + (1 + state.weights[2] @ self.second) * state.others[0]
            if state.others
            else first
        )

    def parameters(self):
        state = super().parameters()
        weights = self.normal(state.precisions["slope_2"], *state.weights[1].shape[1:])
        state = state._replace(
            weights=(*state.weights, weights),
            values=np.concatenate([state.values, [weights @ self.second]]),
            others=(self.normal(0.01, *state.curve.shape[1:]),),
            tuning=state.tuning | {"slope_2": self.rng.normal(0.5, 1.0, weights.shape)},
        )
        return state._replace(curve=self.curve(state))

    def data(self, state):
        model, state = super().data(state)
        mean, precision = self.other_design @ state.others[0], state.precisions["covariate_2"]
        other, self.z, _ = self._observe(self.other_design, self.other_count, mean, precision)
        return replace(model, others=(other,)), state

    def terms(self, state):
        terms, p = super().terms(state._replace(weights=state.weights[:2]))
        left = (self.z - self.other_design @ state.others[0]) * self.other_count
        return terms | {
            "slope_2": state.weights[2],
            "covariate_2": left,
            "its coefficients": state.others[0] / 10,
        }, p
