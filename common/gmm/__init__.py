"""Complex Gaussian mixtures: their fit, their scores and the estimators built on them."""
