# Run with: bitmeter policy test family.yaml
version: 1
scenarios:
  - name: a client in no tier gives two answers a day, one of each value
    steps:
      - &use {ask: session_minutes, expect: grant}
      - {<<: *use, expect: refusal, rule: metrics.session_minutes.per_value.24h.private_bits}
      - &crashes {ask: crashes, expect: grant}
      - {ask: cold_start_ms, expect: refusal, rule: per_client.24h.private_bits}
      - {<<: *crashes, after: 24h}
      - {<<: *crashes, expect: refusal, rule: metrics.crashes.per_value.24h.private_bits}
      - {ask: cold_start_ms, after: 24h, expect: grant}
      - {ask: cold_start_ms, expect: refusal, rule: metrics.cold_start_ms.per_value.24h.private_bits}

  - name: a minor is asked once a week, and never about use
    steps:
      - {<<: *use, tiers: minors, expect: refusal, rule: tiers.minors.metrics, frees_in: never}
      - *crashes
      - &weekly
        ask: cold_start_ms
        after: 24h
        expect: refusal
        rule: tiers.minors.per_client.7d.private_bits
        frees_in: 6d
      - {<<: *crashes, after: 7d, times: 99}
      - {<<: *crashes, after: 7d, expect: refusal, rule: tiers.minors.per_client.lifetime.private_bits}

  - name: what was spent before joining counts, and leaving lifts the limits
    steps:
      - *use
      - {<<: *weekly, tiers: minors}
      - {<<: *use, tiers: []}

  - name: in the EU every answer has noise, and a month's loss is capped
    steps:
      - {<<: *use, tiers: eu, expect: refusal, rule: tiers.eu.max_epsilon}
      - {<<: *use, epsilon: 2, after: 24h, times: 4}
      - {<<: *crashes, expect: refusal, rule: tiers.eu.per_client.30d.epsilon}

  - name: a client in both tiers is held to both
    steps:
      - {<<: *crashes, tiers: [eu, minors]}
      - *weekly
      - {<<: *use, epsilon: 1, after: 7d, expect: refusal, rule: tiers.minors.metrics}

  - name: another mechanism counts in full, and all of its epsilon must fit
    steps:
      - {<<: *use, tiers: eu, mechanism: laplace, epsilon: 3, expect: refusal, rule: tiers.eu.max_epsilon}
      - {<<: *use, mechanism: laplace, bits: 32, epsilon: 1, expect: refusal, frees_in: never}
      - {<<: *use, mechanism: sparse vector, epsilon: 1}

  - name: it ends after 400 answers
    steps:
      - {<<: *use, after: 24h, times: 400}
      - {<<: *use, after: 24h, expect: refusal, rule: per_client.lifetime.private_bits}
