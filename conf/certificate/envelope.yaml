# Outside the envelope: from data alone, and sound whenever the residual bound holds.
kind: envelope
