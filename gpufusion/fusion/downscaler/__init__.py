"""The spatio-temporal downscaler of Wilkie et al. (2018)."""
