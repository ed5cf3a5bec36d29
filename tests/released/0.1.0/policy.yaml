version: 1
name: released
min_cohort: 4
min_reports_per_cell: 1
per_client:
  - {window: 24h, private_bits: 40, fractional_bits: 30}
metrics:
  age: {min: 0, max: 127, per_value: [{window: lifetime, private_bits: 1}]}
  balance:
    min: -100
    max: 100
    resolution: 0.01
    max_epsilon: 2
    missing: 0
    per_value: [{window: 30d, private_bits: 12, epsilon: 24}]
  colour: {categories: [red, grün], missing: skip, per_value: [{window: 7d, private_bits: 1}]}
  gradient: {min: -1, max: 1, resolution: 0.5, length: 3, per_value: [{window: 90s, epsilon: 1}]}
purposes:
  research:
    metrics: [age, balance, colour, gradient]
    per_client: [{window: 7d, private_bits: 20}]
