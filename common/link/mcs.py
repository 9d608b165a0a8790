"""NR's modulation and coding schemes (MCS) with 256QAM: TS 38.214, table 5.1.3.1-2."""

import numpy as np

# The code rates of each modulation, in 1024ths, by its bits per symbol. The MCS counts through
# them.
_CODE_RATES = {
    2: (120, 193, 308, 449, 602),
    4: (378, 434, 490, 553, 616, 658),
    6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
    8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
}

MODULATIONS = tuple(_CODE_RATES)
"""The bits per symbol of QPSK, 16QAM, 64QAM and 256QAM."""
BITS_PER_SYMBOL = np.array([bits for bits, rates in _CODE_RATES.items() for _ in rates])
"""(28,): each MCS's modulation order."""
EFFICIENCIES = BITS_PER_SYMBOL * np.concatenate(list(_CODE_RATES.values())) / 1024
"""(28,): each MCS's information bits per symbol and layer."""


TARGET_ERRORS = 0.1
"""The block error rate that link adaptation aims at."""
