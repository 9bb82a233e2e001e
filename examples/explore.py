"""Map where two sensors agree, and see how far correlation reaches."""

import gpufusion as gf

lake = gf.simulate("reflectance")

agreement = gf.explore.correlation(lake.response, lake.covariate)
gf.plot.image(agreement["correlation"]).savefig("correlation.png")

variogram = gf.explore.variogram(lake.covariate, directions=[0, 90])
print(variogram["range_km"].to_series())
gf.plot.variogram(variogram).savefig("variogram.png")
