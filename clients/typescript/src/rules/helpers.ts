/** Whom a device seals its answer to: one server, or two if it has a helper, and never the other. */

import type { Breach } from "../budget/meter.js";
import { VerificationError } from "../errors.js";
import { fromBase64, hash, join } from "../format/bytes.js";
import { type Signed, verifies, verifyAhead } from "../format/ed25519.js";
import type { Entry, OfferTerms } from "../format/entries.js";
import { parseKey } from "../format/note.js";
import type { Policy } from "../format/policy.js";
import { canonical } from "../format/schema.js";
import { sortedSet } from "../format/text.js";
import type { Opening } from "../wire/messages.js";
import type { Cell } from "../wire/questions.js";
import type { HelperAddress } from "../wire/sealing.js";
import { orLie } from "../wire/trust.js";
import { allPolicies, type State } from "./state.js";

const LEAST_CELL = 2; // No helper releases a smaller one, whatever the policy.
const OTHER_HELPER: Breach = { rule: "other_helper" };
const LOW_MINIMUMS: Breach = { rule: "low_minimums" };

/** Every helper that a device insists on. With two, it can answer nothing. */
export function helpersOf(state: State): string[] {
  const helpers = [state.pinnedHelper, ...allPolicies(state).map(({ helper }) => helper)];
  return sortedSet(helpers.flatMap((helper) => helper ?? []));
}

/** The fewest answers of which a helper may release a count, if the device has a helper. */
export function leastCell(state: State): number | null {
  const minimums = allPolicies(state).map((policy) => policy.min_reports_per_cell);
  return helpersOf(state).length > 0 ? Math.max(LEAST_CELL, ...minimums) : null;
}

function objectionToMinimums(state: State, terms: OfferTerms | Policy): Breach | null {
  const isEnough = allPolicies(state).every(
    (wanted) =>
      terms.min_cohort >= wanted.min_cohort &&
      terms.min_reports_per_cell >= wanted.min_reports_per_cell &&
      (terms.tally_epsilon ?? Infinity) <= (wanted.tally_epsilon ?? Infinity),
  );
  return isEnough ? null : LOW_MINIMUMS;
}

/** Say, before any charge, why no round under the policy in force would be answered. */
export function objectionToPolicy(state: State): Breach | null {
  const [helpers, inForce] = [helpersOf(state), state.seen.unfollowed ?? state.policy];
  if (helpers.length === 0) return null;
  if (helpers.some((helper) => helper !== inForce.helper)) return OTHER_HELPER;
  return objectionToMinimums(state, inForce);
}

function offerMessage(terms: OfferTerms): Uint8Array {
  return join("bitmeter/offer/v1\n", canonical(terms));
}

/** Say why a round's offer, or its lack of one, will not do. An offer that lies throws. */
export async function objectionToRound(
  state: State,
  round: Entry<"round">,
): Promise<Breach | null> {
  const helpers = helpersOf(state);
  if (!round.offer) return helpers.length > 0 ? OTHER_HELPER : null;
  const { terms, sig } = round.offer;
  if (helpers.length === 0) return OTHER_HELPER;
  for (const helper of helpers) {
    const key = orLie(() => parseKey(helper));
    if (key instanceof Error) return OTHER_HELPER;
    const signed: Signed = [key.publicKey, offerMessage(terms), fromBase64(sig)];
    await verifyAhead(...signed);
    if (!verifies(...signed)) return OTHER_HELPER;
  }
  if (terms.round !== round.id || terms.policy !== round.policy || terms.bits !== round.bits) {
    throw new VerificationError("the round carries an offer that the helper made for another");
  }
  return objectionToMinimums(state, terms);
}

/** A label hashes all that decides a bit, apart from the device's value and its own draws. */
export function labelOf(cell: Cell, { metrics, shapes }: Opening, keep: number): Uint8Array {
  const asked = [JSON.stringify(metrics), JSON.stringify(shapes), keep, cell.whole?.spelling];
  return hash("bitmeter/label/v1\n", `[${asked.join()}]`);
}

export function helperAddress(terms: OfferTerms, labels: Uint8Array[]): HelperAddress {
  return { key: terms.key, offer: hash(offerMessage(terms)), labels };
}
