"""The ways of training. `choice.py` picks one for a run, and `protocol.py` says what each does."""
