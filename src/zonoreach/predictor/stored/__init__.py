"""The predictor's file format, and the migrations from earlier ones."""
