# Outside the range of past runs. It needs no model, and it is not sound.
kind: history
