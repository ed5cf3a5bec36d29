# Run with: bitmeter policy test telemetry.yaml
version: 1
scenarios:
  - name: noise is compulsory
    steps:
      - {ask: crashes, epsilon: 1.5, expect: refusal, rule: max_epsilon}
      - {ask: crashes, expect: grant} # with no noise named, max_epsilon applies

  - name: a value is asked once in any 24 hours
    steps:
      - {ask: startup_ms, expect: grant}
      - after: 23h
        ask: startup_ms
        expect: refusal
        rule: metrics.startup_ms.per_value.24h.private_bits
        frees_in: 1h
      - {after: 1h, ask: startup_ms, expect: grant}

  - name: a device answers twice a day in all
    steps:
      - {ask: crashes, expect: grant}
      - {ask: network, expect: grant}
      - {ask: startup_ms, expect: refusal, rule: per_client.24h.private_bits, frees_in: 24h}
      - {client: b, ask: crashes, bits: 2, expect: refusal, rule: metrics.crashes.per_value.24h.private_bits}
      - {client: b, ask: network, bits: 2, expect: refusal, rule: metrics.network.per_value.24h.private_bits}

  - name: a month has room for 25 answers at the default noise
    steps:
      - {times: 25, after: 24h, ask: crashes, expect: grant}
      - {after: 24h, ask: crashes, expect: refusal, rule: per_client.30d.epsilon, frees_in: 5d}

  - name: it ends after 1000 answers, however noisy
    steps:
      - {times: 1000, after: 24h, ask: crashes, epsilon: 0.5, expect: grant}
      - after: 365d
        ask: network
        expect: refusal
        rule: per_client.lifetime.private_bits
        frees_in: never
