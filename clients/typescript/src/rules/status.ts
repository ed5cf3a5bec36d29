/** A device's state as its owner sees it, and the owner's limits as the meter keeps them. */

import { amountOn, UNBOUNDED } from "../budget/cost.js";
import { type Spend, usage } from "../budget/meter.js";
import { InputError } from "../errors.js";
import { fromBase64 } from "../format/bytes.js";
import { CLIENT, limitOf, METERS, type Rule, ruleName, rulesOf } from "../format/policy.js";
import { Ratio } from "../format/ratio.js";
import { formatAmount, MILLION } from "../format/units.js";
import type { Budget, Disclosure, Limit, MeterName, Status } from "../types.js";
import { askedBy, describeCost, describeQuestion, describeRule } from "../wire/describe.js";
import { Domain } from "../wire/domain.js";
import { parseQuestion } from "../wire/questions.js";
import { heldTiers, proposalOf } from "./following.js";
import { helpersOf, leastCell } from "./helpers.js";
import type { Answer, State } from "./state.js";

const MAX_LIMIT = 1e9;

function units(millionths: number | bigint): number {
  return Number(formatAmount(millionths));
}

function bounded(millionths: bigint): number | null {
  return millionths >= UNBOUNDED ? null : units(millionths);
}

export function statusOf(state: State, clock: number): Status {
  const { answers, policy, ownerPolicy, ownerRules, trust } = state;
  const [now, tiers] = [Math.max(clock, state.time), heldTiers(state)];
  const budgets = (rules: Rule[]) => rules.map((rule) => budgetOf(rule, answers, now));
  const total = (meter: MeterName) =>
    answers.reduce((sum, { cost }) => sum + amountOn(meter, cost), 0n);
  return {
    client: state.client,
    logKey: trust.key,
    logSize: trust.size,
    urls: state.urls,
    policy: policy.name,
    metrics: policy.metrics.map(({ name }) => name),
    paused: state.paused,
    optedOut: state.optedOut,
    spent: {
      privateBits: units(total("private_bits")),
      fractionalBits: units(total("fractional_bits")),
      epsilon: bounded(total("epsilon")),
      publicBits: answers.reduce((sum, { cost }) => sum + cost.public_bits, 0),
    },
    disclosures: answers.map((answer) => disclosureOf(state, answer)),
    budgets: budgets(rulesOf(policy, tiers)),
    ownerLimits: ownerRules.map(limitOf),
    ownerBudgets: budgets([...ownerRules, ...(ownerPolicy ? rulesOf(ownerPolicy, tiers) : [])]),
    proposal: proposalOf(state),
    alarm: state.alarm,
    lastAlarm: state.lastAlarm,
    helpers: helpersOf(state),
    leastCell: leastCell(state),
    tiers,
    unlistedTiers: tiers.filter((name) => !policy.tiers?.some((tier) => tier.name === name)),
    replaced: state.replaced,
    revoked: state.revoked,
    tookOver: state.tookOver,
  };
}

export function budgetOf(rule: Rule, history: readonly Spend[], now: number): Budget {
  const { scope, tier, window, meter, limit } = rule;
  const { counted, used } = usage(rule, history, now);
  const [oldest] = counted;
  return {
    rule: ruleName(rule),
    words: describeRule(rule),
    scope: { ...scope },
    tier,
    window,
    meter,
    limit: units(limit),
    used: bounded(used),
    left: used < limit ? units(BigInt(limit) - used) : 0,
    frees: oldest && window !== null ? oldest.time + window : null,
  };
}

/** Put an answer in words, in the ranges that its metrics had then. */
export function disclosureOf(state: State, answer: Answer): Disclosure {
  const { time, index, cost, isSplit } = answer;
  const { metrics, purpose, bits, noise } = cost;
  const domains = (state.shapes[answer.shapes] ?? []).map((metric) => new Domain(metric));
  const { cells, draws } = parseQuestion(fromBase64(answer.question), isSplit ? "q2" : "q1");
  const asked = cells.map((cell) => askedBy(cell, domains));
  const epsilon = noise.epsilon === null ? null : units(noise.epsilon);
  return {
    time,
    index,
    cost: { metrics, purpose, bits, keep: units(noise.keep), epsilon },
    gave: describeCost(cost),
    asked,
    draws,
    question: describeQuestion(asked, draws),
    isSplit,
  };
}

/** Check an owner's limit. It is rounded down to millionths. */
export function ruleOfLimit({ metric, window, meter, limit }: Limit): Rule {
  if (!METERS.includes(meter)) throw new InputError(`a limit's meter is ${METERS.join(" or ")}`);
  if (window !== null && !(Number.isSafeInteger(window) && window > 0)) {
    throw new InputError("a limit's window is a whole number of milliseconds, or null for ever");
  }
  if (!(Number.isFinite(limit) && limit >= 0 && limit <= MAX_LIMIT)) {
    throw new InputError(`a limit is a number from 0 to ${MAX_LIMIT}`);
  }
  const millionths = Ratio.parse(String(limit)).times(new Ratio(BigInt(MILLION)));
  const scope = metric === undefined ? CLIENT : { kind: "metric" as const, name: metric };
  return { scope, window, meter, limit: Number(millionths.floor()), tier: null };
}
