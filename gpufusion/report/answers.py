"""What a page opens with: the lake's mean, its trend, exceedance, and how far to trust them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gpufusion._errors import FitError, InputError
from gpufusion._words import agreeing, counted
from gpufusion.bases.time import YEAR
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.output.maps import lay_out
from gpufusion.prepare.dates import describe_span
from gpufusion.prepare.transform import Transform
from gpufusion.report import maps
from gpufusion.report.fits import nearest_band, response_of
from gpufusion.report.page import Panel, Section, Table
from gpufusion.report.selector import evenly
from gpufusion.report.style import BLUE, VERMILION, date_ticks, day, panels, plain
from gpufusion.summaries.answers import Question
from gpufusion.summaries.estimate import QUICK
from gpufusion.summaries.notes import MOSTLY, TELLS_A_TREND, UNCONVERGED, Note
from gpufusion.summaries.periods import Periods, make_periods
from gpufusion.validation.held_out import held_out

# A shorter series is shown day by day.
_MONTHLY_FROM = YEAR / 2
# Values that the map of how often the threshold is passed may take, unless that leaves
# it fewer dates than the second.
_EXCEEDANCE_VALUES, _FEWEST_DATES = 2**23, 12
# Below this share of the lake, no period is named as having the most area.
_NO_AREA = 0.01
_CHANCE = "magma_r"
MEAN = "The lake's mean"


def _number(value: float, signed: bool = False) -> str:
    text = np.format_float_positional(
        value, 3, unique=False, fractional=False, trim="-", sign=signed
    )
    return text if len(text) < 10 else format(value, "+.3g" if signed else ".3g")


def _as_shown(row: pd.Series) -> float:
    """A row's estimate, rounded as the page's sentences round it."""
    estimate = float(row["estimate"])
    return float(_number(estimate)) if row["statistic"] == "mean" else round(estimate, 2)


def _interval(row: pd.Series, signed: bool = False) -> str:
    return " to ".join(_number(row[end], signed) for end in ("lower", "upper"))


class Answer(NamedTuple):
    """The whole lake's summary, at one wavelength."""

    table: pd.DataFrame
    notes: list[Note]
    periods: Periods
    monthly: bool
    subject: str  # what the values are
    units: str  # with a space before, if there are any
    threshold: float | None

    @classmethod
    def of(cls, fit: Fit | FillFit, wavelength: float | None, threshold: float | None) -> "Answer":
        dates, start, stop = fit._calendar
        monthly, attrs = stop - start >= _MONTHLY_FROM, response_of(fit).attrs
        question = Question("month" if monthly else "day", threshold=threshold, effort=QUICK)
        table, notes = fit._answer(question, "numpy")
        subject = attrs["name"]
        if "wavelength" in table:
            bands = table["wavelength"].unique()
            band = bands[nearest_band(bands, wavelength)]
            table, subject = table[table["wavelength"] == band], f"{subject} at {band:g} nm"
        return cls(
            table=table,
            notes=notes,
            periods=make_periods(question.per, dates, start, stop),
            monthly=monthly,
            subject=subject,
            units="" if attrs["units"] in ("", "1") else f" {attrs['units']}",
            threshold=threshold,
        )

    def rows(self, statistic: str) -> pd.DataFrame:
        return self.table[self.table["statistic"] == statistic]

    def peak(self, statistic: str) -> pd.Series:
        """The highest row, among the periods that lie mostly in the fitted range."""
        rows = self.rows(statistic)[self.periods.covered >= min(MOSTLY, self.periods.covered.max())]
        return rows.iloc[rows["estimate"].argmax()]

    def passed_over(self, statistic: str) -> tuple[pd.Series, int] | None:
        """A row that reads higher than the `peak` but is too short to be it, and its days."""
        rows = self.rows(statistic)
        k = int(rows["estimate"].argmax())
        if _as_shown(rows.iloc[k]) <= _as_shown(self.peak(statistic)):
            return None
        return rows.iloc[k], round(self.periods.covered[k] * self.periods.lengths[k])

    def when(self, row: pd.Series) -> str:
        time = pd.Timestamp(row["time"])
        return f"{time.month_name()} {time.year}" if self.monthly else day(time.to_datetime64())

    @property
    def mean(self) -> str:
        """Over every day."""
        daily = self.rows("mean")["estimate"].to_numpy()[self.periods.period]
        return f"{_number(daily.mean())}{self.units}"

    @property
    def direction(self) -> str:
        trend = self.rows("trend").iloc[0]
        if trend["lower"] > 0:
            return "Rising"
        return "Falling" if trend["upper"] < 0 else "No clear trend"

    @property
    def trend(self) -> str:
        """In a few words."""
        if np.isnan((trend := self.rows("trend").iloc[0])["estimate"]):
            return "Too few dates for a trend"
        if np.ptp(self.periods.days) < TELLS_A_TREND:
            return "Too short a record for a trend"
        size = f"{_number(trend['estimate'], True)}{self.units} a year"
        return f"{self.direction}: {size} (95% interval {_interval(trend, True)})"

    def figure(self, statistic: str) -> Figure:
        rows, (figure, (axes,)) = self.rows(statistic), panels(1, 1, 11.0, 2.8)
        scale, colour = (1, BLUE) if statistic == "mean" else (100, VERMILION)
        # A month is shown at its middle.
        time = rows["time"] + pd.Timedelta(days=14 if self.monthly else 0)
        estimate, lower, upper = (scale * rows[name] for name in ("estimate", "lower", "upper"))
        if len(rows) > 1:
            axes.fill_between(time, lower, upper, color=colour, alpha=0.25, linewidth=0)
        else:
            axes.vlines(time, lower, upper, color=colour)
        axes.plot(time, estimate, color=colour, marker="o" if len(rows) < 80 else "", markersize=3)
        if statistic == "mean" and self.threshold is not None:
            axes.axhline(self.threshold, color=VERMILION, linestyle="--", linewidth=1)
        units = f" ({self.units.strip()})" if self.units else ""
        axes.set_ylabel(plain(f"{self.subject}{units}") if statistic == "mean" else "Area (%)")
        axes.margins(x=0.01)
        date_ticks(axes.xaxis)
        return figure


def _exceedance(fit: Fit | FillFit, answer: Answer, wavelength: float | None) -> Panel:
    """On the worst date, and averaged over the dates."""
    dates, _, _ = fit._calendar
    count = len(fit._problem.pixel_xy if isinstance(fit, Fit) else fit._series.xy)
    dates = dates[evenly(len(dates), max(_EXCEEDANCE_VALUES // count, _FEWEST_DATES))]
    truth = fit._truth(dates, "numpy", False)
    limit, bands = truth.transform.threshold(answer.threshold), truth.wavelengths
    assert limit is not None
    step, parts = truth.places_at_once, []
    for rows in np.split(np.arange(count), range(step, count, step)):
        above = truth.moments(rows).above(limit).astype(np.float32)
        parts.append(above if bands is None else above[:, :, nearest_band(bands, wavelength)])
    chance = np.concatenate(parts)
    worst, frame = int(chance.mean(axis=0).argmax()), truth.frame
    shown = {
        f"On {day(frame['time'].values[worst])}, the worst date": chance[:, worst],
        f"Averaged over {counted(len(dates), 'date[s]')}": chance.mean(axis=1),
    }
    layers = []
    for title, values in shown.items():
        image = frame.assign(Probability=lay_out(truth.layout, truth.cell, ("pixel",), values))
        layers.append(maps.Layer(image["Probability"], title, _CHANCE, Normalize(0.0, 1.0)))
    caption = f"The probability that {answer.subject} is above {answer.threshold:g}{answer.units}."
    return Panel("Exceedance", caption, maps.layers(layers))


def _level(row: pd.Series) -> str:
    if row["statistic"] == "mean":
        return f"{_number(row['estimate'])} (95% interval {_interval(row)})"
    return f"{row['estimate']:.0%} of the lake ({row['lower']:.0%} to {row['upper']:.0%})"


def _highest(answer: Answer, statistic: str) -> str:
    """When and how high, and then any higher period that the record cuts short."""
    top = answer.peak(statistic)
    text = f"{answer.when(top)}, at {_level(top)}"
    if (higher := answer.passed_over(statistic)) is None:
        return f"{text}."
    row, days = higher
    return (
        f"{text}, leaving aside {answer.when(row)}. The record has only "
        f"{counted(days, 'day[s]')} of that one, at {_level(row)}."
    )


def _answers(fit: Fit | FillFit, answer: Answer, wavelength: float | None) -> Section:
    means, period = answer.rows("mean"), "month" if answer.monthly else "day"
    _, start, stop = fit._calendar
    texts = [
        f"From {describe_span(start, stop)}, the lake's mean {answer.subject} averaged "
        f"{answer.mean}. The highest {period} was {_highest(answer, 'mean')}",
    ]
    # If there is none, a note says why.
    if np.ptp(answer.periods.days) >= TELLS_A_TREND:
        texts.append(f"{answer.trend}.")
    caption = f"By {period}, with its 95% interval."
    dashed = "" if answer.threshold is None else " The dashed line is the threshold."
    shown = [Panel(MEAN, caption + dashed, answer.figure("mean"))]
    if answer.threshold is not None:
        limit = f"{answer.threshold:g}{answer.units}"
        surely = int((means["lower"] > answer.threshold).sum())
        perhaps = int((means["upper"] > answer.threshold).sum()) - surely
        doubtful = f", and may have been in {perhaps} more" if perhaps else ""
        area = f"The {period} with the most area above it was {_highest(answer, 'share_above')}"
        if answer.rows("share_above")["upper"].max() < _NO_AREA:
            area = f"Under {_NO_AREA:.0%} of the lake was above it in every {period}."
        texts.append(
            f"The mean was clearly above {limit} in {surely} of "
            f"{counted(len(means), period + '[s]')}{doubtful}. {area}"
        )
        shown += [
            Panel(f"The area above {limit}", caption, answer.figure("share_above")),
            _exceedance(fit, answer, wavelength),
        ]
    # The page chose its own periods, and a headline that names one that is cut short says so.
    alerts = [note.text for note in answer.notes if note.grave and not note.cut_short]
    if remarks := " ".join(note.text for note in answer.notes if note.text not in alerts):
        texts.append(remarks)
    return Section("Answers", texts, shown, alerts=alerts)


def _held_out(fit: Fit) -> Section:
    section = Section("Error at held-out stations")
    try:
        scores, values, refitted, suspects = held_out(fit)
    except (InputError, FitError) as error:
        section.paragraphs.append(f"This could not be measured. {error}")
        return section
    (_, model), *baselines = scores.items()
    name, best = min(baselines, key=lambda pair: pair[1]["rmspe"])
    scale = "of the logarithm" if fit.settings["transform"] == "log" else "in the response's units"
    how = (
        "The model was fitted again without them, with the same settings."
        if refitted
        else "The model keeps the variances and ranges that it learned from all the stations, "
        "which flatters it a little."
    )
    section.paragraphs += [
        f"At stations that it had not seen, the model's error was {model['rmspe']:.3g}, against "
        f"{best['rmspe']:.3g} for the best simple method, {name}. Its 95% intervals held "
        f"{model['coverage']:.0%} of the samples.",
        f"These are root mean square errors {scale}, over {values:,} "
        f"{agreeing(values, 'value[s]')}, with about a fifth of the stations held out at a time. "
        f"{how} The command gpufusion cv starts each fold afresh.",
    ]
    if suspects:
        section.paragraphs.append(f"The scores leave out {counted(suspects, 'suspect sample[s]')}.")
    if model["rmspe"] > best["rmspe"]:
        section.alerts.append(f"At new places, {name} did better than this model.")
    rows = [[k, f"{v['rmspe']:.3g}", f"{v['bias']:+.2g}"] for k, v in scores.items()]
    section.tables.append(Table(["Method", "Error", "Bias"], rows))
    return section


def answer_sections(
    fit: Fit | FillFit, answer: "Answer | InputError", wavelength: float | None, score: bool
) -> list[Section]:
    """``answer`` may be why there is none."""
    if isinstance(answer, InputError):
        first = Section("Answers", [f"There is no lake mean or trend. {answer}"])
    else:
        first = _answers(fit, answer, wavelength)
    if not fit.converged:
        first.alerts = list(dict.fromkeys([UNCONVERGED, *first.alerts]))
    return [first, _held_out(fit)] if score and isinstance(fit, Fit) else [first]


def try_answer(
    fit: Fit | FillFit, wavelength: float | None, threshold: float | None
) -> Answer | InputError:
    """A fit that has no joint draws still gets its page. A bad threshold does not."""
    Transform(fit.settings["transform"]).check_threshold(threshold)
    try:
        return Answer.of(fit, wavelength, threshold)
    except InputError as error:
        return error
