# The windows are minutes long, so that budgets fill and free while you watch.
version: 1
name: example
min_cohort: 10
min_reports_per_cell: 1
per_client:
  - {window: 2m, private_bits: 12}
metrics:
  screen_minutes:
    min: 0
    max: 480
    resolution: 10
    per_value:
      - {window: 1m, private_bits: 5}
  sleep_hours:
    min: 3
    max: 11
    max_epsilon: 2
    per_value:
      - {window: 2m, epsilon: 10}
