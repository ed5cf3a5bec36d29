# Run with: bitmeter policy test one-bit.yaml
version: 1
scenarios:
  - name: a client gives one bit of age, and never another
    steps:
      - {ask: age, expect: grant}
      - {ask: age, expect: refusal, rule: metrics.age.per_value.lifetime.private_bits}
      - {after: 3650d, ask: age, expect: refusal, frees_in: never}

  - name: a noisy bit is still the one bit
    steps:
      - {ask: age, epsilon: 0.1, expect: grant}
      - {ask: age, epsilon: 0.1, expect: refusal}

  - name: a refused request costs nothing, and each client has a budget of its own
    steps:
      - {client: ada, ask: age, bits: 2, expect: refusal}
      - {client: ada, ask: age, expect: grant}
      - {client: ben, ask: age, expect: grant}

  - name: nothing else can be asked
    steps:
      - {ask: income, expect: refusal, rule: unlisted_metric}
