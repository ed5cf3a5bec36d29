# Tighter promises for children, and for one jurisdiction.
#
# A tier only adds limits. Put clients in one with `bitmeter tier add`. Its name is public in the
# log beside each member's pseudonym, so use a code if the name says too much.
version: 2
name: family

min_cohort: 500
min_reports_per_cell: 20

per_client:
  - {window: 24h, private_bits: 2}
  - {window: lifetime, private_bits: 400}

metrics:
  cold_start_ms:
    min: 0
    max: 10000
    resolution: 10
    max_epsilon: 1 # the default noise, which is enough for both tiers
    missing: 0
    per_value: &daily
      - {window: 24h, private_bits: 1}
  crashes:
    min: 0
    max: 63
    max_epsilon: 1
    missing: 0
    per_value: *daily
  session_minutes:
    min: 0
    max: 1023
    missing: 0
    per_value: *daily

tiers:
  minors: # only how well the app runs, and never how it is used
    metrics: [cold_start_ms, crashes]
    per_client:
      - {window: 7d, private_bits: 1}
      - {window: lifetime, private_bits: 100}
  eu: # no answer without noise
    max_epsilon: 2
    per_client:
      - {window: 30d, epsilon: 8}
