# Outside the exact set of the true linear plant.
kind: oracle
