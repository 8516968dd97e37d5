# Q1 is to bring T1 to 48 °C. `zonoreach tune` finds the gains.
kind: pid
output: T1
input: Q1
setpoint: 48
bounds: [0, 100]
