# Several teams under one cap.
#
# Each team has its own share of every client's week, so a busy team cannot use it all, and the
# client's own limits hold over all of them.
version: 1
name: teams

min_cohort: 500
min_reports_per_cell: 20

per_client:
  # The shares below add up to 7. A cap of 6 has room for any two of them in full.
  - {window: 7d, private_bits: 6}
  - {window: lifetime, private_bits: 500}

metrics:
  session_minutes:
    min: 0
    max: 1023
    missing: 0
    per_value: &weekly # shared by every team that may ask
      - {window: 7d, private_bits: 3}
  page_load_ms:
    min: 0
    max: 30000
    resolution: 10
    missing: 0
    per_value: *weekly
  monthly_spend:
    min: 0
    max: 5000
    resolution: 0.01
    max_epsilon: 2 # money is never asked about without noise
    missing: 0
    per_value:
      - {window: 30d, private_bits: 2}

purposes: # every query names one, and is charged to it
  product:
    metrics: [page_load_ms, session_minutes]
    per_client:
      - {window: 7d, private_bits: 3}
  performance:
    metrics: [page_load_ms]
    per_client:
      - {window: 7d, private_bits: 2}
  growth:
    metrics: [monthly_spend, session_minutes]
    per_client:
      - {window: 7d, private_bits: 2}
