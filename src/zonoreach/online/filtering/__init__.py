"""The safety filter, which plans again at every sample. Start at filter.py."""
