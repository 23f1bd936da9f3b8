"""What is assumed of a cable or a regulated transformer whose own data are not stated."""

ZERO_SEQUENCE_RATIO = 4.0
"""A cable's zero-sequence impedance over its positive-sequence one, where the neutral is as thick as a phase."""

TAPS_EACH_WAY = 4
TAP_STEP_PERCENT = 2.5
TARGET_PU = 1.0
"""The middle of a regulator's dead band."""
DEAD_BAND_TAPS = 0.8
"""On either side. A move by one tap then ends well inside the band, and is not soon undone."""
