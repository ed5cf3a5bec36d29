# Noisy daily telemetry.
#
# For values that change from day to day. Each is asked at most once a day, never without noise.
version: 1
name: telemetry

min_cohort: 1000 # noise needs a crowd
min_reports_per_cell: 50

per_client: # over all metrics together
  - {window: 24h, private_bits: 2}
  # Daily answers about a value that never changes would add up to the value itself.
  # These two slow that down and then end it.
  - {window: 30d, epsilon: 25}
  - {window: lifetime, private_bits: 1000}

metrics:
  startup_ms:
    min: 0
    max: 60000
    resolution: 10
    max_epsilon: 1 # makes noise compulsory: over half of all answers are a coin toss
    missing: 0 # a device that did not start today answers as if 0, so nobody can tell
    per_value: &daily # the window says how often the value counts as new
      - {window: 24h, private_bits: 1}
  crashes:
    min: 0
    max: 15
    max_epsilon: 1
    missing: 0
    per_value: *daily
  network:
    categories: [offline, wifi, cellular, wired]
    max_epsilon: 1
    missing: offline
    per_value: *daily
