"""For each Python process that a test starts. Collecting garbage costs a fifth of loading torch."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
