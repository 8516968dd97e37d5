"""From a plant or a log to baselines and training samples."""
