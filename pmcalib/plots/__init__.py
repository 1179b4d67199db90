"""Pictures of runs, emulators and predictions."""
