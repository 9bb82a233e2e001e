"""Fuse OLCI with MODIS, and predict whole spectra on days and at bands that OLCI lacks."""

import gpufusion as gf

lake = gf.simulate("spectra")
summer = {"time": slice("2016-05", "2016-09")}
olci, modis = lake.response.sel(summer), lake.covariate.sel(summer)

fit = gf.NSD().fit(olci, modis)
place = {"lon": 10.63, "lat": 45.6}
here = fit.predict("1D", points={k: [v] for k, v in place.items()}, wavelengths="412:681:1")

observed = [source.sel(place, method="nearest") for source in (olci, modis)]
gf.plot.spectra(here.isel(time=[0, 60, 120]), *observed).savefig("spectra.png")
gf.plot.time_wavelength(here).savefig("time-wavelength.png")
