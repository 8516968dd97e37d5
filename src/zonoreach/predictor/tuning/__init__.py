"""Requirements on a plan or a loop, the figures of a loop, and the search for a PID's gains."""
