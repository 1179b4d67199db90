"""Calibration problems with exact posteriors, for scoring the default emulator.

`known`, `development` and `held_out` each hold a dict `PROBLEMS`. Tune on the first two only.
"""
