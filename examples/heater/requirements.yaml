steps: 200
forecast: {Q2: 40}
limits:
  - {signal: T1, max: 50}
  - {signal: T1, min: 46, from: 40}
  - {signal: Q1, max_change: 30}
max_sensitivity: 1.6
scenarios:
  - {name: as planned}
  - {name: door opens, load: {Q1: {120: -10}}}
