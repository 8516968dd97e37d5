kind: tensorboard  # in tensorboard/ of the run folder
