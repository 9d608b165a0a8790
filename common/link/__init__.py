"""What precoders deliver: Shannon's rate, or NR's throughput behind a linear receiver.

The metrics, the encoders, the fits and the scheduler all take NR's link from here.
"""
