/** The kinds of log entry that a device is ever shown. Any other is refused. */

import { VerificationError } from "../errors.js";
import { keyText, name, policy } from "./policy.js";
import * as is from "./schema.js";
import { MILLION } from "./units.js";

export const MAX_METRICS_A_ROUND = 16;
export const MAX_BITS_A_GRANT = 4096;
const MAX_ENTRY_BYTES = 65_535;
const MAX_KEYS = 16;
const MAX_UNLOGGED = 64;

const signatures = is.list(is.object({ key: is.bytes32, sig: is.bytes64 }, {}), 0, MAX_KEYS);

export const metricNames = is.list(name, 1, MAX_METRICS_A_ROUND);
export const mechanism = is.object(
  { name, epsilon: is.nullable(is.integer(3, 1000 * MILLION)) },
  {},
);

const offerTerms = is.object(
  {
    origin: name,
    round: is.randomId,
    policy: is.bytes32,
    bits: is.positive,
    key: is.bytes32,
    verify_key_hash: is.bytes32,
    min_cohort: is.positive,
    min_reports_per_cell: is.positive,
    expires: is.count,
  },
  { tally_epsilon: is.positive, unlogged: is.list(is.randomId, 1, MAX_UNLOGGED) },
);

function kind<const Kind extends string>(tag: Kind) {
  return { kind: is.oneOf(tag), time: is.count };
}

const ENTRIES = {
  policy: is.object({ ...kind("policy"), serial: is.positive, policy, signatures }, {}),
  key: is.object(
    {
      ...kind("key"),
      role: is.oneOf("log", "policy"),
      serial: is.positive,
      keys: is.list(keyText, 1, MAX_KEYS),
      threshold: is.positive,
      signatures,
    },
    {},
  ),
  enrol: is.object({ ...kind("enrol"), client: is.randomId, key: is.nullable(is.bytes32) }, {}),
  revoke: is.object({ ...kind("revoke"), client: is.randomId }, {}),
  tier: is.object(
    { ...kind("tier"), client: is.randomId, tier: name, action: is.oneOf("join", "leave") },
    {},
  ),
  round: is.object(
    {
      ...kind("round"),
      id: is.randomId,
      query: is.nullable(is.randomId),
      policy: is.bytes32,
      metrics: metricNames,
      purpose: is.nullable(name),
      bits: is.integer(1, MAX_BITS_A_GRANT),
      keep: is.integer(1, MILLION),
      epsilon: is.nullable(is.positive),
      public_bits: is.count,
      key: is.nullable(is.bytes32),
      deadline: is.count,
    },
    { mechanism, offer: is.object({ terms: offerTerms, sig: is.bytes64 }, {}) },
  ),
  grant: is.object(
    { ...kind("grant"), client: is.randomId, round: is.count, commit: is.nullable(is.bytes32) },
    {},
  ),
};

type Kind = keyof typeof ENTRIES;
export type Entry<Of extends Kind = Kind> = is.Infer<(typeof ENTRIES)[Of]>;
export type OfferTerms = is.Infer<typeof offerTerms>;

const tagged = is.openObject({ kind: is.oneOf(...(Object.keys(ENTRIES) as Kind[])) }, {});

/** Read an entry, refusing unknown fields and second spellings. */
export function parseEntry(data: Uint8Array): Entry {
  if (data.length > MAX_ENTRY_BYTES) {
    throw new VerificationError(`an entry of ${data.length} bytes is over the limit`);
  }
  return is.parseCanonical<Entry>(data, (value) => ENTRIES[tagged(value).kind](value));
}
