"""Run several lakes on a local Dask cluster. Run it again, and nothing is redone."""

from pathlib import Path

import gpufusion as gf

MANIFEST = """
[defaults]
response = "inputs/{name}-olci.nc"
covariate = "inputs/{name}-modis.nc"
model = "frk"

[lakes.north]

[lakes.south]
period = "2009:2010"
"""

if __name__ == "__main__":  # the workers import this file too
    Path("inputs").mkdir(exist_ok=True)
    for seed, name in enumerate(["north", "south"]):
        lake = gf.simulate("reflectance", seed=seed)
        lake.response.to_netcdf(f"inputs/{name}-olci.nc")
        lake.covariate.to_netcdf(f"inputs/{name}-modis.nc")
    Path("lakes.toml").write_text(MANIFEST)
    print(gf.batch("lakes.toml", "results")[["lake", "status", "converged", "seconds"]])
