mode: per_step  # coverage of 1 - delta at each step
score: scale  # or inflation, the paper's, which can only enlarge a set
confidence: 0.95  # used by pac
