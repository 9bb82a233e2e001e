"""Whether the response is enough for the maps that are asked of it."""

from gpufusion.prepare.dates import describe_span
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import any_band

# Fewer dates than this cannot tell the lake's own changes from noise.
_FEWEST_DATES = 4
# The same for values, of which a model has half a dozen variances and ranges to learn.
_FEWEST_VALUES = 10
# Samples that cover less than this share of the mapped period miss its seasons.
_LEAST_SHARE = 0.1
# Samples that span this many days are never too short a record, however long the maps.
_ENOUGH_DAYS = 180
# Beyond this share of bounds, the bulk of the distribution is extrapolated from one tail.
_MOST_CENSORED = 0.8


def shortages(problem: Problem) -> tuple[str, ...]:
    """A warning for the first way in which there is too little, if any."""
    seen = any_band(problem.count > 0)
    days, mapped = problem.response_days[seen.any(axis=0)], describe_span(*problem.days[[0, -1]])
    sampled, asked = days[-1] - days[0], problem.days[-1] - problem.days[0]
    elsewhen = not set(problem.days) <= set(days)
    if elsewhen and len(days) < _FEWEST_DATES:
        count = "one date" if len(days) == 1 else f"only {len(days)} dates"
        cause = f"has values on {count}, too few to fix how it changes over {mapped}"
    elif elsewhen and sampled < min(_LEAST_SHARE * asked, _ENOUGH_DAYS):
        cause = f"covers only {describe_span(days[0], days[-1])}, too little for maps of {mapped}"
    elif seen.sum() < _FEWEST_VALUES:
        cause = f"has only {seen.sum()} values, too few to fix how it varies"
    elif (bounds := problem.bounds.sum()) > _MOST_CENSORED * problem.observations:
        cause = f"has {bounds} bounds among {seen.sum()} values, and little shows what lies beyond"
    elif len(seen) == 1 < len(problem.pixel_xy):
        cause = "has one station, too few to fix how it varies over the lake"
    else:
        return ()
    return (
        f"Too little data: the response {cause}. Away from the samples the maps rest on "
        "assumptions, and their intervals may be too narrow. Add samples, or map only where and "
        "when they were taken.",
    )
