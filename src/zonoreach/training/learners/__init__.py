"""The ways of training. One is chosen for each run, and nothing after that asks which."""
