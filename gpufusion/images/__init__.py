"""One model of a cloudy series of images, for `fill` and for every fusion model's covariate."""
