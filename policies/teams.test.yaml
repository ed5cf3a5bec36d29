# Run with: bitmeter policy test teams.yaml
version: 1
scenarios:
  - name: a team that has spent its share does not stop another
    steps:
      - &product {ask: session_minutes, purpose: product, expect: grant}
      - {<<: *product, times: 2}
      - <<: *product
        ask: page_load_ms
        expect: refusal
        rule: purposes.product.per_client.7d.private_bits
        frees_in: 7d
      - &performance {ask: page_load_ms, purpose: performance, expect: grant}
      - *performance
      - {<<: *performance, expect: refusal, rule: purposes.performance.per_client.7d.private_bits}

  - name: the client's cap holds over all teams
    steps:
      - {<<: *product, bits: 3}
      - {<<: *performance, bits: 2}
      - &growth {ask: monthly_spend, purpose: growth, expect: grant}
      - {<<: *growth, expect: refusal, rule: per_client.7d.private_bits}
      - {<<: *growth, after: 7d}

  - name: teams share each value's budget
    steps:
      - {<<: *product, bits: 3}
      - <<: *growth
        ask: session_minutes
        expect: refusal
        rule: metrics.session_minutes.per_value.7d.private_bits
      - {<<: *product, after: 7d, ask: page_load_ms, bits: 3}
      - {<<: *performance, expect: refusal, rule: metrics.page_load_ms.per_value.7d.private_bits}

  - name: only growth asks about money, twice a month and with noise
    steps:
      - {<<: *product, ask: monthly_spend, expect: refusal, rule: metric_outside_purpose}
      - {<<: *growth, epsilon: 3, expect: refusal, rule: max_epsilon}
      - {<<: *growth, times: 2}
      - <<: *growth
        ask: session_minutes
        expect: refusal
        rule: purposes.growth.per_client.7d.private_bits
      - <<: *growth
        after: 7d
        expect: refusal
        rule: metrics.monthly_spend.per_value.30d.private_bits
        frees_in: 23d

  - name: it ends after 500 answers
    steps:
      - {<<: *product, times: 250, after: 7d, bits: 2}
      - {<<: *performance, after: 7d, expect: refusal, rule: per_client.lifetime.private_bits}
