"""The names of the built-in methods, for `--help`, which must not wait for the numerics to load."""

METHOD_FAMILIES = {
    "One byte": ("gmm", "tuned", "tuned-fixed"),
    "Our longer reports": ("refined-h", "refined-y", "differential-h", "differential-y"),
    "NR's codebooks": (
        *("nr-y", "nr-type1-h", "nr-type1-y", "nr-type1-subband-h", "nr-type1-subband-y"),
        *("nr-etype2-h", "nr-etype2-y", "nr-doppler-y", "nr-portsel-y"),
    ),
    "Bounds": ("uniform", "no-feedback", "eigenspace", "water-filling", "perfect"),
    "The paper's comparison": (
        *("gmm-pgd-h", "gmm-pgd-y", "gmm-lau-h", "gmm-lau-y", "gmm-redesign-y"),
        *("lloyd-pgd-h", "lloyd-lau-h", "lloyd-pgd-gmm", "lloyd-pgd-scov", "lloyd-pgd-omp"),
    ),
    "Multi-user groups": ("mu-wmmse", "mu-rci", "mu-turns", "mu-conventional", "mu-perfect"),
}
