"""The stages of a run, in order. It imports nothing, so that `mather show` starts at once."""

SET_STAGES = ("spectrum", "fibres", "survival", "check")  # each needs those before it
RESIDENCE = "residence"  # it needs no other, and runs only where it applies
STAGES = (*SET_STAGES, RESIDENCE)
