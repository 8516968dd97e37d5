"""One run, from checked settings to a finished folder."""
