# dynamics for the labels of a simulated plant that is not known to be linear. Otherwise history.
kind: auto
