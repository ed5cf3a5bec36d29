# Run with: bitmeter policy test health.yaml
version: 1
scenarios:
  - name: a query needs an approved use, and stays within it
    steps:
      - {ask: sleep_hours, expect: refusal, rule: purpose_required}
      - {ask: sleep_hours, purpose: advertising, expect: refusal, rule: unlisted_purpose}
      - {ask: diabetes, purpose: product-quality, expect: refusal, rule: metric_outside_purpose}
      - {ask: sleep_hours, purpose: product-quality, expect: grant}
      - after: 30d
        ask: sleep_hours
        purpose: product-quality
        expect: refusal
        rule: purposes.product-quality.per_client.lifetime.private_bits

  - name: a diagnosis is asked once, with more noise than the rest
    steps:
      - &diagnosis {ask: diabetes, purpose: clinical-research, expect: grant}
      - {<<: *diagnosis, client: b, epsilon: 1, expect: refusal, rule: max_epsilon}
      - <<: *diagnosis
        after: 365d
        expect: refusal
        rule: metrics.diabetes.per_value.lifetime.private_bits
        frees_in: never

  - name: one answer a month, two a value, and an epsilon of 3 for life
    steps:
      - &pulse {ask: resting_heart_rate, purpose: clinical-research, expect: grant}
      - {<<: *pulse, after: 29d, expect: refusal, rule: per_client.30d.private_bits, frees_in: 24h}
      - {<<: *pulse, after: 24h}
      - <<: *pulse
        after: 30d
        expect: refusal
        rule: metrics.resting_heart_rate.per_value.lifetime.private_bits
      - {<<: *pulse, ask: sleep_hours}
      - {<<: *pulse, ask: diabetes, after: 30d, expect: refusal, rule: per_client.lifetime.epsilon}

  - name: more noise does not buy a third answer
    steps:
      - &sleep {after: 30d, ask: sleep_hours, epsilon: 0.1, purpose: clinical-research, expect: grant}
      - *sleep
      - {<<: *sleep, expect: refusal, rule: metrics.sleep_hours.per_value.lifetime.private_bits}
