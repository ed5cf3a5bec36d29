/** The meter: exact budget arithmetic on public data, so that a refusal tells nothing. */

import { named, type Policy, type Rule, ruleName, rulesOf } from "../format/policy.js";
import { amountOn, type Cost, countsIn } from "./cost.js";

/** One past disclosure. A history lists them oldest first, and its times never fall. */
export interface Spend {
  time: number;
  cost: Cost;
}

/** Why a disclosure is refused. A budget's breach says when that ends, where null is never. */
export interface Breach {
  rule: string;
  budget?: { limit: number; used: bigint; frees: number | null };
}

/** The spends that count against `rule` at `now`, oldest first, and their sum. */
export function usage(rule: Rule, history: readonly Spend[], now: number) {
  const counted = history.filter(
    ({ time, cost }) =>
      countsIn(rule.scope, cost) && (rule.window === null || now - time < rule.window),
  );
  return { counted, used: counted.reduce((sum, { cost }) => sum + amountOn(rule.meter, cost), 0n) };
}

/** Return the budget that forbids the cost at `now`, if any: of several, the last to free. */
export function checkRules(
  rules: readonly Rule[],
  cost: Cost,
  history: readonly Spend[],
  now: number,
): Breach | null {
  let worst: Breach | null = null;
  for (const rule of rules.filter(({ scope }) => countsIn(scope, cost))) {
    const room = BigInt(rule.limit) - amountOn(rule.meter, cost);
    const { counted, used } = usage(rule, history, now);
    if (used <= room) continue;
    let stillCounted = used;
    const lastToLeave = counted.find(
      (spend) => (stillCounted -= amountOn(rule.meter, spend.cost)) <= room,
    );
    const frees = lastToLeave && rule.window !== null ? lastToLeave.time + rule.window : null;
    const breach = { rule: ruleName(rule), budget: { limit: rule.limit, used, frees } };
    if (frees === null) return breach;
    if (frees > (worst?.budget?.frees ?? -1)) worst = breach;
  }
  return worst;
}

/** Return what forbids a valid cost to a member of `tiers`, or null if the policy allows it. */
export function checkPolicy(
  policy: Policy,
  tiers: readonly string[],
  cost: Cost,
  history: readonly Spend[],
  now: number,
): Breach | null {
  const rule = outsidePolicy(policy, cost) ?? outsideTiers(policy, tiers, cost);
  return rule ? { rule } : checkRules(rulesOf(policy, tiers), cost, history, now);
}

function outsidePolicy(policy: Policy, cost: Cost): string | null {
  const metrics = cost.metrics.map((name) => named(policy.metrics, name));
  if (metrics.includes(undefined)) return "unlisted_metric";
  if (cost.purpose === null) {
    if (policy.purposes) return "purpose_required";
  } else {
    const purpose = named(policy.purposes, cost.purpose);
    if (!purpose) return "unlisted_purpose";
    if (!isWithin(cost, purpose.metrics)) return "metric_outside_purpose";
  }
  return metrics.some((metric) => lacksNoise(cost, metric?.max_epsilon)) ? "max_epsilon" : null;
}

function outsideTiers(policy: Policy, tiers: readonly string[], cost: Cost): string | null {
  for (const tier of policy.tiers ?? []) {
    if (!tiers.includes(tier.name)) continue;
    if (tier.metrics && !isWithin(cost, tier.metrics)) return `tiers.${tier.name}.metrics`;
    if (lacksNoise(cost, tier.max_epsilon)) return `tiers.${tier.name}.max_epsilon`;
  }
  return null;
}

function isWithin(cost: Cost, allowed: string[]): boolean {
  return cost.metrics.every((name) => allowed.includes(name));
}

function lacksNoise({ noise }: Cost, maxEpsilon: number | undefined): boolean {
  return maxEpsilon !== undefined && (noise.epsilon === null || noise.epsilon > maxEpsilon);
}
