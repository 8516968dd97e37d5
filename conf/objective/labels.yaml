# The paper's loss: the squared error to Algorithm 1's sets, tightened by a certificate.
defaults:
  - auto
  - _self_

kind: labels
