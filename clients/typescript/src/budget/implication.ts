/**
 * When one policy's limits make another's limit hold, whatever a client has already spent.
 *
 * One bit a day does not imply seven a week: the client may have spent seven yesterday.
 */

import {
  CLIENT,
  named,
  type Policy,
  type Rule,
  rulesOf,
  scopeName,
  tierRules,
} from "../format/policy.js";
import { MILLION } from "../format/units.js";
import type { Scope } from "../types.js";

// The noisiest bit, in millionths: its `keep` is 1, and its epsilon is just over twice that.
const LEAST_COST = { private_bits: MILLION, fractional_bits: 1, epsilon: 3 };

/** Say whether `stronger`, which binds wherever `weaker` does, refuses all that it refuses. */
function implies(stronger: Rule, weaker: Rule, version: number): boolean {
  if (stronger.limit < LEAST_COST[stronger.meter]) return true;
  if ((stronger.window ?? Infinity) < (weaker.window ?? Infinity)) return false;
  if (stronger.meter === weaker.meter) return stronger.limit <= weaker.limit;
  if (weaker.meter !== "fractional_bits") return false;
  if (stronger.meter === "private_bits") return stronger.limit <= weaker.limit;
  // A bit's `keep` is at most half of its epsilon. A declared mechanism's bits count in full.
  return version === 1 && stronger.limit <= 2 * weaker.limit;
}

/** A policy's rules, by scope. */
export class Limits {
  readonly #byScope = new Map<string, Rule[]>();

  constructor(readonly policy: Policy) {
    for (const rule of rulesOf(policy)) {
      const rules = this.#own(rule.scope);
      rules.push(rule);
      this.#byScope.set(scopeName(rule.scope), rules);
    }
  }

  #own(scope: Scope): Rule[] {
    return this.#byScope.get(scopeName(scope)) ?? [];
  }

  /** The rules that every request in `scope` must pass. */
  #over(scope: Scope): Rule[] {
    return scope.kind === "client" ? this.#own(scope) : [...this.#own(scope), ...this.#own(CLIENT)];
  }

  /** Return a rule of this policy that is at least as strict as `rule`. */
  implying(rule: Rule): Rule | undefined {
    const tier = named(this.policy.tiers, rule.tier);
    const binding = [...(tier ? tierRules(tier) : []), ...this.#over(rule.scope)];
    return binding.find((own) => implies(own, rule, this.policy.version));
  }

  /** The most epsilon that one bit of a metric can have, or Infinity. */
  epsilonABit(name: string): number {
    const budgets = this.#over({ kind: "metric", name }).filter(({ meter }) => meter === "epsilon");
    const cap = named(this.policy.metrics, name)?.max_epsilon ?? Infinity;
    return Math.min(cap, ...budgets.map(({ limit }) => limit));
  }

  /** Say whether a granted request can count against this scope. */
  has(scope: Scope): boolean {
    if (scope.kind === "client") return true;
    const { metrics, purposes = [] } = this.policy;
    return (scope.kind === "metric" ? metrics : purposes).some(({ name }) => name === scope.name);
  }
}
