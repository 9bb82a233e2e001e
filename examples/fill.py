"""Fill the clouds in one source, and draw its patterns."""

import gpufusion as gf

cloudy = gf.simulate("lake").covariate.sel(time="2021")

fit = gf.SSFPCA(transform="log").fit(cloudy)
print(fit, fit.patterns["explained_variance"].values.round(2))

gf.plot.before_after(cloudy, fit.fill(), "2021-07-13").savefig("before-after.png")
gf.plot.eigenimages(fit.patterns).savefig("eigenimages.png")
gf.plot.scores(fit.patterns).savefig("scores.png")
