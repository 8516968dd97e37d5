# No tightening: the labels are Algorithm 1's sets.
kind: none
