kind: csv  # losses.csv, and all that Lightning logs in logs/; every run writes them
