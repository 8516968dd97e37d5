"""From settings to a run folder: data, training, calibration and evaluation."""
