/** The replies that a device gets under /v1. They may gain fields; what they prove things by may not. */

import { cost } from "../budget/cost.js";
import { type Base64, toBase64 } from "../format/bytes.js";
import { metricNames } from "../format/entries.js";
import * as is from "../format/schema.js";

const MAX_QUERIES_IN_FLIGHT = 32;
const MAX_SHARDS = 128;

/** No policy has this digest, so a service answers it with the one in force. */
export const NO_POLICY = toBase64(new Uint8Array(32));

const bytes = is.bytes();
const news = is.object(
  { checkpoint: bytes },
  { consistency: is.list(bytes), key_entries: is.list(bytes) },
);
const included = is.object({ index: is.count, entry: bytes, proof: is.list(bytes) }, {});
const opening = is.object(
  { salt: bytes, metrics: is.list(is.anyText), shapes: bytes, question: bytes },
  {},
);
const granted = { round: included, grant: included, opening };
const keyProofs = { key_proofs: is.list(included) };
const updateFields = { policy: is.nullable(included), tiers: is.list(included), ...keyProofs };
const offer = is.openObject(
  { query: is.randomId, cost, metrics: metricNames, shapes: is.bytes32 },
  { round: is.nullable(is.randomId), over: is.oneOf(true, false) },
);
const receipt = is.oneOf(
  "accepted",
  "repeated",
  "conflicting",
  "no_grant",
  "late",
  "bad_signature",
  "malformed",
);

export const update = is.openObject({ news }, updateFields);
export const ticket = is.object({ news, ...granted }, {});
const heard = { offers: is.list(offer, 0, MAX_QUERIES_IN_FLIGHT), update: is.nullable(update) };

export const problem = is.openObject({ detail: is.anyText }, {});
export const logKeys = is.openObject({ keys: is.list(is.anyText, 1, MAX_SHARDS) }, {});
export const enrolled = is.openObject(
  { news },
  { ...updateFields, took_over: is.nullable(is.count) },
);
export const pollReply = is.openObject(
  { pause: is.count },
  { ...heard, ...keyProofs, query: is.nullable(is.randomId), ticket: is.nullable(ticket) },
);
export const visitReply = is.openObject(
  { pause: is.count, come_back: is.count },
  {
    ...heard,
    grants: is.list(
      is.openObject({ query: is.randomId, ...granted }, {}),
      0,
      MAX_QUERIES_IN_FLIGHT,
    ),
  },
);
export const reportReply = is.openObject({ receipt }, {});
export const receipts = is.openObject({ receipts: is.list(receipt) }, {});
export const standing = is.openObject({ update }, { entry: is.nullable(included) });
export const grantList = is.object(
  {
    client: is.anyText,
    news,
    enrolment: is.nullable(included),
    grants: is.list(is.object({ grant: included, round: included }, {})),
  },
  {},
);

/** An entry, with the proof that it is under a checkpoint. */
export type Included = is.Infer<typeof included>;
/** What a grant commits to: the question, and the metrics and ranges that it was planned for. */
export type Opening = is.Infer<typeof opening>;
export type Offer = is.Infer<typeof offer>;
export type Receipt = is.Infer<typeof receipt>;
export type Update = is.Infer<typeof update>;
export type Enrolled = is.Infer<typeof enrolled>;
export type GrantList = is.Infer<typeof grantList>;
/** A checkpoint and the log's key changes, with the proofs of those that came beside them. */
export type News = Pick<Update, "news" | "key_proofs">;
/** One grant, with all that a device needs to check and answer it. */
export type Ticket = is.Infer<typeof ticket> & News;

/** All that leaves a device for an answer. */
export interface Report {
  round: string;
  client: string;
  sealed: Base64;
  signature: Base64;
}
