# Q1 brings T1 to 48 °C. The gains are per sample of ten seconds.
kind: pid
output: T1
input: Q1
setpoint: 48
kp: 5
ki: 0.3
bounds: [0, 100]
