"""The 5G NR downlink codebooks of TS 38.214, section 5.2.2.2: Type I and enhanced Type II."""
