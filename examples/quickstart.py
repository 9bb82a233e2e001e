"""Fuse a simulated lake, save the fit, and predict from the saved file."""

import gpufusion as gf

# With your own data: gf.read("samples.csv", variable="chla") and gf.read("satellite/*.nc").
lake = gf.simulate("lake", seed=1)

model = gf.NSD(transform="log", covariate_transform="log")
fit = model.fit(lake.response, lake.covariate, at="1MS", seed=1, progress=True)
print(fit, fit.diagnostics.head(), sep="\n")
fit.save("lake.nc", overwrite=True)

intake = {"station": ["intake"], "lon": [10.70], "lat": [45.66]}
series = gf.load("lake.nc").predict("7D", points=intake)
print(series.to_dataframe().head())
