# One bit of each value, ever.
#
# This is the setting of Graham Cormode and Igor L. Markov, "Bit-efficient Numerical Aggregation
# and Stronger Privacy for Trust in Federated Analytics". Noise is allowed but not required, so the
# one bit may be exact. Where a single true bit would be sensitive, start from the health preset.
version: 1
name: one-bit

min_cohort: 100 # a round with fewer valid reports is thrown away unopened
min_reports_per_cell: 10 # nor is any bit position used with fewer than this

metrics:
  # Copy this block for each value of your own. Anything not listed is refused.
  age:
    min: 0
    max: 127 # a device clips its value to this range
    per_value:
      - {window: lifetime, private_bits: 1}
