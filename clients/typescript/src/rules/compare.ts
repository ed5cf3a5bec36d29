/** How the ledger's list of a client's grants compares with its device's own memory. */

import { type Cost, costOfRound } from "../budget/cost.js";
import { VerificationError } from "../errors.js";
import type { Base64 } from "../format/bytes.js";
import { same } from "../format/schema.js";
import type { Comparison, Difference } from "../types.js";
import { describeCost } from "../wire/describe.js";
import type { GrantList } from "../wire/messages.js";
import { entryHash, followLog, orLie, provenEntry, type Trust } from "../wire/trust.js";
import type { Answer, State } from "./state.js";

interface Proven {
  grantHash: Base64;
  cost: Cost;
}

/** Set a device's answers against a ledger's list, trusting none of it. Nothing is changed. */
export function compare({ trust: held, client, answers }: State, listing: GrantList): Comparison {
  const differences: Difference[] = [];
  const counts = { client, answered: answers.length, listed: listing.grants.length };
  const trust = followAsFarAsPossible(held, listing, differences);
  if (!trust) return { ok: false, ...counts, matched: 0, differences };
  const proven = new Map<number, Proven>();
  for (const item of listing.grants) {
    const { index } = item.grant;
    const cost = orLie(() => provenCost(item, trust, client));
    if (cost instanceof Error) differences.push({ kind: "unproven", index, message: cost.message });
    else proven.set(index, { grantHash: entryHash(item.grant), cost });
  }
  let matched = 0;
  for (const answer of answers) {
    const difference = mismatch(answer, proven.get(answer.index));
    proven.delete(answer.index);
    if (difference) differences.push(difference);
    else matched++;
  }
  for (const [index, { cost }] of [...proven].sort(([one], [other]) => one - other)) {
    const message = `the log charges ${describeCost(cost)}, which this device never answered`;
    differences.push({ kind: "unanswered", index, message });
  }
  const ok = differences.every(({ kind }) => kind === "unanswered");
  return { ok, ...counts, matched, differences };
}

/** A forked or unwitnessed log is still worth reading, to show which answers it has lost. */
function followAsFarAsPossible(held: Trust, listing: GrantList, differences: Difference[]) {
  const withoutWitnesses = { ...held, witnesses: [], quorum: 0 };
  for (const attempt of [held, withoutWitnesses, { ...withoutWitnesses, size: 0 }]) {
    const trust = orLie(() => followLog(attempt, listing));
    if (!(trust instanceof Error)) return trust;
    if (!differences.some(({ message }) => message === trust.message)) {
      differences.push({ kind: "checkpoint", index: null, message: trust.message });
    }
  }
  return null;
}

function provenCost(item: GrantList["grants"][number], trust: Trust, client: string): Cost {
  const [grant, round] = [provenEntry(item.grant, trust), provenEntry(item.round, trust)];
  if (grant.kind !== "grant" || grant.client !== client) {
    throw new VerificationError("the entry is not a grant for this client");
  }
  if (round.kind !== "round" || grant.round !== item.round.index) {
    throw new VerificationError("the grant is listed with another entry than its round");
  }
  return costOfRound(round);
}

function mismatch({ index, grantHash, cost }: Answer, listed?: Proven): Difference | null {
  if (same(listed, { grantHash, cost })) return null;
  const gave = `this device gave ${describeCost(cost)}`;
  if (!listed) return { kind: "missing", index, message: `${gave}, and no grant is listed` };
  const message = `${gave}, and the log has another grant there, for ${describeCost(listed.cost)}`;
  return { kind: "altered", index, message };
}
