# Strict limits for health data.
#
# Every answer is noisy, every value's budget is for life, groups are large, and each query must
# name an approved use.
version: 1
name: health

min_cohort: 2000
min_reports_per_cell: 100

per_client:
  - {window: 30d, private_bits: 1} # one answer a month, whatever it is about
  - {window: lifetime, epsilon: 3}

metrics:
  # None of these uses `missing: skip`, since having no reading can itself be a diagnosis.
  resting_heart_rate:
    min: 30
    max: 157
    max_epsilon: 1
    missing: 70
    per_value:
      - {window: lifetime, private_bits: 2}
  sleep_hours:
    min: 0
    max: 16
    resolution: 0.25
    max_epsilon: 1
    missing: 7
    per_value:
      - {window: lifetime, private_bits: 2}
  diabetes:
    # A yes-or-no value is all there in one bit, so it gets more noise and only one answer.
    categories: ["no", "yes"]
    max_epsilon: 0.5
    missing: "no"
    per_value:
      - {window: lifetime, private_bits: 1}

purposes:
  clinical-research:
    metrics: [diabetes, resting_heart_rate, sleep_hours]
  product-quality:
    metrics: [sleep_hours]
    per_client:
      - {window: lifetime, private_bits: 1}
