kind: auto  # labels if a certificate or a key below is named, otherwise outcomes
# The rest applies to labels only.
generators: null  # of a set in tokens. null: twice the outputs
input_tokens: true
feedback: raw  # or inflated: feed the calibrated sets back, with calibration runs for each step
