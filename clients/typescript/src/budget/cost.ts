/** What a disclosure costs on each meter, in exact millionths. */

import { VerificationError } from "../errors.js";
import { type Entry, MAX_BITS_A_GRANT, mechanism, metricNames } from "../format/entries.js";
import { name } from "../format/policy.js";
import * as is from "../format/schema.js";
import { printable, sameList, sortedSet } from "../format/text.js";
import { MILLION } from "../format/units.js";
import type { MeterName, Scope } from "../types.js";

/** Above any limit that a policy can state, so one noiseless bit fills every epsilon budget. */
export const UNBOUNDED = 2n ** 62n;

const MAX_EPSILON_A_BIT = 1000 * MILLION;
const MAX_PUBLIC_BITS = 2 ** 32;
const COVERS_ANY_KEEP = 15 * MILLION; // The odds are at most 1,999,999 to 1, which is under e^15.
const ONE = 1n << 192n; // In the fixed point of the exponential's series.

export const cost = is.openObject(
  {
    metrics: metricNames,
    purpose: is.nullable(name),
    bits: is.count,
    noise: is.openObject({ keep: is.count, epsilon: is.nullable(is.count) }, {}),
    public_bits: is.count,
  },
  { mechanism: is.nullable(mechanism) },
);

/** `bits` bits, each true with probability `keep` millionths and otherwise a coin. */
export type Cost = is.Infer<typeof cost>;

/** What each grant of a logged round costs. */
export function costOfRound(round: Entry<"round">): Cost {
  const { metrics, purpose, bits, keep, epsilon, public_bits, mechanism = null } = round;
  return { metrics, purpose, bits, noise: { keep, epsilon }, public_bits, mechanism };
}

/** Say whether e^epsilon is at least (1 + keep) / (1 - keep). Doubles are too coarse to tell. */
function covers(epsilon: number, keep: number): boolean {
  if (epsilon >= COVERS_ANY_KEEP) return true;
  let exponential = 0n;
  for (let term = ONE, order = 1n; term > 0n; order++) {
    exponential += term;
    term = (term * BigInt(epsilon)) / (order * BigInt(MILLION));
  }
  return exponential * BigInt(MILLION - keep) >= ONE * BigInt(MILLION + keep);
}

function faultOf({ metrics, purpose, bits, noise, public_bits }: Cost): string | null {
  const { keep, epsilon } = noise;
  if ([...metrics, purpose ?? ""].some((each) => printable(each) !== each)) {
    return "a name is not printable";
  }
  if (!sameList(metrics, sortedSet(metrics))) return "its metrics are not sorted and distinct";
  if (bits < 1 || bits > MAX_BITS_A_GRANT) return `bits must be from 1 to ${MAX_BITS_A_GRANT}`;
  if (public_bits > MAX_PUBLIC_BITS) return "it has too many public bits";
  if (epsilon === null) return keep === MILLION ? null : "it has noise and no epsilon";
  if (keep < 1 || keep >= MILLION) return "with an epsilon, keep must be above 0 and below 1";
  if (epsilon > MAX_EPSILON_A_BIT) return "its epsilon is too large";
  return covers(epsilon, keep) ? null : "its epsilon does not cover its keep";
}

/** Refuse terms that the log cannot hold, or that would be charged too little. */
export function validateCost(terms: Cost): void {
  const fault = faultOf(terms);
  if (fault) throw new VerificationError(`the round's cost is not valid: ${fault}`);
}

/** What randomised response is charged on one meter. A device gives nothing else. */
export function amountOn(meter: MeterName, { bits, noise }: Cost): bigint {
  const each = { private_bits: MILLION, fractional_bits: noise.keep, epsilon: noise.epsilon }[
    meter
  ];
  return each === null ? UNBOUNDED : BigInt(bits) * BigInt(each);
}

export function countsIn(scope: Scope, terms: Cost): boolean {
  if (scope.kind === "client") return true;
  return scope.kind === "metric"
    ? terms.metrics.includes(scope.name)
    : terms.purpose === scope.name;
}
