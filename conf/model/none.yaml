# No network: the closed-form models answer alone, and neither torch nor Lightning is loaded.
# The trainer, callbacks, optimizer and scheduler are ignored.
_target_: null
