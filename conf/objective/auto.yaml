# auto: labels for ensemble queries on a linear plant, or if a certificate or a key below is named.
# Otherwise outcomes.
kind: auto
# The rest applies to labels only.
generators: null  # of a set in tokens. null: twice the outputs
input_tokens: true
residual: true  # correct a linear model's centre. false: predict the centre itself, as the paper does
rollout: 1  # steps that the loss spans, on the network's own sets. A sample is then such a sequence
feedback: raw  # or inflated: feed the calibrated sets back, with calibration runs for each step
fallback: null  # learn from outcomes if the data give no labels. null: if auto chose labels unasked
