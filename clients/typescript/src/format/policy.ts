/** A policy as the log stores it: amounts in millionths, and defaults left out. */

import type { Limit, MeterName, Scope } from "../types.js";
import { type Base64, hash, toBase64 } from "./bytes.js";
import * as is from "./schema.js";
import { formatAmount, formatWindow } from "./units.js";

export const METERS: readonly MeterName[] = ["private_bits", "fractional_bits", "epsilon"];
export const MAX_NAME_LENGTH = 200;
export const name = is.text(MAX_NAME_LENGTH);
export const keyText = is.text(300);

const decimal = is.matching(/^-?[0-9]{1,40}(\.[0-9]{1,40})?$/);
const resolution: is.Schema<string> = (value) =>
  value === "1" ? is.outsideSchema("a resolution of 1 is left out") : decimal(value);

const budgets = is.list(
  is.object(
    { window: is.nullable(is.positive) },
    { private_bits: is.count, fractional_bits: is.count, epsilon: is.count },
  ),
  1,
);
const metric = is.object(
  { name, per_value: budgets },
  {
    min: decimal,
    max: decimal,
    resolution,
    categories: is.list(name),
    length: is.positive,
    max_epsilon: is.positive,
    missing: name,
    skip_missing: is.oneOf(true),
  },
);
const purpose = is.object({ name, metrics: is.list(name) }, { per_client: budgets });
const tier = is.object(
  { name },
  { metrics: is.list(name, 1), max_epsilon: is.positive, per_client: budgets },
);
const fields = is.object(
  {
    version: is.oneOf(1, 2),
    name,
    min_cohort: is.positive,
    min_reports_per_cell: is.positive,
    metrics: is.list(metric),
  },
  {
    per_client: budgets,
    purposes: is.list(purpose),
    tiers: is.list(tier, 1),
    helper: keyText,
    tally_epsilon: is.positive,
  },
);

export type Metric = is.Infer<typeof metric>;
export type Tier = is.Infer<typeof tier>;
export type Policy = is.Infer<typeof fields>;

export const policy: is.Schema<Policy> = (value) => {
  const found = fields(value);
  if (found.version === 1 && (found.tiers ?? found.helper ?? found.tally_epsilon)) {
    is.outsideSchema("tiers, helper and tally_epsilon need a version 2 policy");
  }
  return found;
};

/** One limit on one meter, over one scope and window. A tier's binds only its members. */
export interface Rule {
  scope: Scope;
  window: number | null;
  meter: MeterName;
  limit: number;
  tier: string | null;
}

export const CLIENT: Scope = { kind: "client" };

/** The first metric, purpose or tier of that name. */
export function named<T extends { name: string }>(
  parts: readonly T[] | undefined,
  wanted: string | null,
): T | undefined {
  return parts?.find((part) => part.name === wanted);
}

/** The hash by which rounds name their policy. */
export function policyDigest(rules: Policy): Base64 {
  return toBase64(hash(is.canonical(rules)));
}

function rulesIn(scope: Scope, listed: Policy["per_client"], tier: string | null = null): Rule[] {
  return (listed ?? []).flatMap((budget) =>
    METERS.flatMap((meter) => {
      const limit = budget[meter];
      return limit === undefined ? [] : [{ scope, window: budget.window, meter, limit, tier }];
    }),
  );
}

export function tierRules({ name, per_client }: Tier): Rule[] {
  return rulesIn(CLIENT, per_client, name);
}

/** The limits on a member of `tiers`: the client's, metrics', purposes', then tiers'. */
export function rulesOf(rules: Policy, tiers: readonly string[] = []): Rule[] {
  return [
    rulesIn(CLIENT, rules.per_client),
    ...rules.metrics.map(({ name, per_value }) => rulesIn({ kind: "metric", name }, per_value)),
    ...(rules.purposes ?? []).map(({ name, per_client }) =>
      rulesIn({ kind: "purpose", name }, per_client),
    ),
    ...(rules.tiers ?? []).filter(({ name }) => tiers.includes(name)).map(tierRules),
  ].flat();
}

/** A rule as an owner is shown it, in whole units. */
export function limitOf({ scope, window, meter, limit }: Rule): Limit {
  const about = scope.kind === "metric" ? { metric: scope.name } : {};
  return { ...about, window, meter, limit: Number(formatAmount(limit)) };
}

export function scopeName(scope: Scope): string {
  if (scope.kind === "client") return "per_client";
  if (scope.kind === "metric") return `metrics.${scope.name}.per_value`;
  return `purposes.${scope.name}.per_client`;
}

/** Where the policy file has this rule's budget, such as `tiers.minors.per_client`. */
export function rulePlace({ scope, tier }: Rule): string {
  return tier === null ? scopeName(scope) : `tiers.${tier}.${scopeName(scope)}`;
}

/** What a refusal calls this rule, such as `metrics.age.per_value.30d.epsilon`. */
export function ruleName(rule: Rule): string {
  return `${rulePlace(rule)}.${formatWindow(rule.window)}.${rule.meter}`;
}
