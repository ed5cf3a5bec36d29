/**
 * Whether to answer a ticket, and the answer. It touches no storage or network.
 *
 * In order: a grant already answered gets its stored report; the checkpoint must extend the last;
 * the grant must be under it, for this client, and unexpired by the device's clock; the device's own
 * meter must have room; and only then is the value read. The caller makes the new state durable
 * before it releases the report.
 */

import { type Cost, costOfRound, validateCost } from "../budget/cost.js";
import { type Breach, checkPolicy, checkRules } from "../budget/meter.js";
import { VerificationError } from "../errors.js";
import { type Base64, fromBase64, hash, join, lines, toBase64 } from "../format/bytes.js";
import { sign } from "../format/ed25519.js";
import type { Entry } from "../format/entries.js";
import { type Metric, named, type Policy } from "../format/policy.js";
import { MINUTE } from "../format/units.js";
import { Domain } from "../wire/domain.js";
import type { Opening, Report, Ticket } from "../wire/messages.js";
import * as probes from "../wire/probes.js";
import { parseQuestion } from "../wire/questions.js";
import { sealerForOne, sealerForTwo } from "../wire/sealing.js";
import { entryHash, followLog, originOf, shapesDigest, verifyGrant } from "../wire/trust.js";
import { heldTiers } from "./following.js";
import { helperAddress, labelOf, objectionToPolicy, objectionToRound } from "./helpers.js";
import { allPolicies, platformPolicies, type State } from "./state.js";
import type { ValueReader } from "./values.js";

const CLOCK_SKEW = 5 * MINUTE;
const GRANT_LIFETIME = 10 * MINUTE;

export const UNSEEN_POLICY = "unseen_policy";

export type Outcome = Report | Breach;

export function isReport(outcome: Outcome): outcome is Report {
  return "sealed" in outcome;
}

export function isOptedOut(state: State, metrics: string[]): boolean {
  return metrics.some((name) => state.optedOut.includes(name));
}

/** Return what stands against this cost, once those `promised` are paid, from public facts. */
export function wouldDecline(
  state: State,
  cost: Cost,
  now: number,
  promised: Cost[] = [],
): Breach | null {
  if (state.paused) return { rule: "paused" };
  if (isOptedOut(state, cost.metrics)) return { rule: "opted_out" };
  if (cost.mechanism) return { rule: "declared_mechanism" };
  const objection = objectionToPolicy(state);
  if (objection) return objection;
  const time = (state.time = Math.max(state.time, now));
  validateCost(cost);
  const history = [...state.answers, ...promised.map((each) => ({ time, cost: each }))];
  for (const policy of allPolicies(state)) {
    const breach = checkPolicy(policy, heldTiers(state), cost, history, time);
    if (breach) return breach;
  }
  return checkRules(state.ownerRules, cost, history, time);
}

function metricsOf(policy: Policy, names: string[]): Metric[] {
  return names.flatMap((name) => named(policy.metrics, name) ?? []);
}

/** Say whether a question is planned for the ranges that these metrics have. */
export function hasShapes(state: State, names: string[], shapes: Base64): boolean {
  return platformPolicies(state).every((each) => shapesDigest(metricsOf(each, names)) === shapes);
}

/** Say whether a value is absent under `missing: skip`. No other value is looked at. */
export async function isPubliclyMissing(
  state: State,
  names: string[],
  reader: ValueReader,
): Promise<boolean> {
  const policies = platformPolicies(state);
  for (const metric of metricsOf(state.policy, names)) {
    const isPublic = policies.every(({ metrics }) => named(metrics, metric.name)?.skip_missing);
    if (isPublic && (await reader.read(metric)) === null) return true;
  }
  return false;
}

/** Return a report, or why the device declines. A ticket that lies throws. */
export async function answer(
  state: State,
  ticket: Ticket,
  reader: ValueReader,
  now: number,
): Promise<Outcome> {
  if (state.paused) return { rule: "paused" };
  const grantHash = entryHash(ticket.grant);
  const earlier = state.answers.find((each) => each.grantHash === grantHash);
  // The same bytes again, since fresh noise on a retry could be averaged away.
  if (earlier)
    return isOptedOut(state, earlier.cost.metrics) ? { rule: "opted_out" } : earlier.report;

  state.trust = followLog(state.trust, ticket);
  const { round, grant } = verifyGrant(ticket, state.trust, state.client);
  if (round.key === null) throw new VerificationError("the round has no key to seal an answer to");
  if (state.answers.some(({ report }) => report.round === round.id)) {
    throw new VerificationError("this is a second grant for a round already answered");
  }
  // A round that was already open when the policy changed names an earlier one.
  if (ticket.round.index >= state.seen.index && round.policy !== state.seen.digest) {
    return { rule: UNSEEN_POLICY };
  }
  const cost = costOfRound(round);
  const breach =
    expired(round, grant, Math.max(now, state.time)) ??
    wouldDecline(state, cost, now) ??
    (await objectionToRound(state, round));
  if (breach) return breach;
  const { opening } = ticket;
  if (!hasShapes(state, opening.metrics, opening.shapes)) return { rule: "other_range" };
  const metrics = metricsOf(state.policy, opening.metrics);
  const header = lines("bitmeter/report/v1", originOf(state.trust), round.id, state.client);
  const seal = await sealer(round, round.key, opening, metrics, header);

  const values: unknown[] = [];
  for (const metric of metrics) values.push(await reader.read(metric));
  if (await isPubliclyMissing(state, opening.metrics, reader)) return { rule: "no_value" };
  const sealed = await reader.inFixedTime(() => seal(values));
  const signature = toBase64(await sign(fromBase64(state.seed), join(header, hash(sealed))));
  const report = { round: round.id, client: state.client, sealed: toBase64(sealed), signature };

  const { question, shapes } = opening;
  const [{ time }, { index }, isSplit] = [state, ticket.grant, !!round.offer];
  state.answers.push({ time, cost, index, grantHash, question, shapes, isSplit, report });
  state.shapes[shapes] = metrics;
  return report;
}

function expired(round: Entry<"round">, grant: Entry<"grant">, now: number): Breach | null {
  if (grant.time > now + CLOCK_SKEW) {
    throw new VerificationError(
      "the grant is dated after this device's clock; one of them is wrong",
    );
  }
  return now > Math.min(grant.time + GRANT_LIFETIME, round.deadline) ? { rule: "expired" } : null;
}

/** Check the question and make the device's own draws. What is returned seals the answer. */
async function sealer(
  { bits, keep, offer }: Entry<"round">,
  key: Base64,
  opening: Opening,
  metrics: Metric[],
  header: string,
): Promise<(values: unknown[]) => Promise<Uint8Array>> {
  const domains = metrics.map((metric) => new Domain(metric));
  const question = parseQuestion(fromBase64(opening.question), offer ? "q2" : "q1");
  probes.checkQuestion(question, domains, bits);
  const row = Number(probes.randomBelow(BigInt(probes.rows(question))));
  const cells = probes.cellsInRow(question, row);
  const drawn = cells.map((cell) => ({
    probe: probes.drawProbe(cell, probes.randomBelow),
    noise: probes.drawNoise(),
  }));
  const labels = () => cells.map((cell) => labelOf(cell, opening, keep));
  const seal = offer
    ? await sealerForTwo({ header, key, row }, helperAddress(offer.terms, labels()))
    : await sealerForOne({ header, key, row });
  return (values) =>
    seal(
      drawn.map(({ probe, noise }) =>
        probes.randomize(probes.trueBit(probe, domains, values), keep, noise),
      ),
    );
}
