"""The names of the built-in methods, for `--help`, which must not wait for the numerics to load."""

METHOD_NAMES = (
    *("uniform", "eigenspace", "water-filling", "perfect", "no-feedback"),
    *("gmm", "tuned", "tuned-fixed", "refined-h", "refined-y"),
    *("differential-h", "differential-y"),
    *("gmm-pgd-h", "gmm-pgd-y", "gmm-lau-h", "gmm-lau-y", "gmm-redesign-y"),
    *("lloyd-pgd-h", "lloyd-lau-h", "lloyd-pgd-gmm", "lloyd-pgd-scov", "lloyd-pgd-omp"),
    *("nr-type1-h", "nr-type1-y", "nr-type1-subband-h", "nr-type1-subband-y"),
    *("nr-etype2-h", "nr-etype2-y", "nr-doppler-y", "nr-portsel-y", "nr-y"),
    *("mu-wmmse", "mu-rci", "mu-turns", "mu-conventional", "mu-perfect"),
)
