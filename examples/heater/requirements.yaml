steps: 300
forecast: {Q2: 40}
limits:
  - {signal: T1, max: 50}
  - {signal: T1, min: 47, max: 49, from: 60, until: 149}
  - {signal: Q1, max_change: 10}
max_sensitivity: 1.6
scenarios:
  - {name: as planned}
  - {name: door opens, load: {Q1: {150: -10}}}
