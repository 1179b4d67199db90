"""Checks on a posterior.

Each module looks for one kind of fault. Unless a comment derives it, every threshold here was
chosen by hand, to trade missed faults against false alarms. `validation/diagnose.py` measures both
rates on planted faults.
"""
