"""Models that forecast, and their fitting. Nothing here is calibrated, or claims anything."""
