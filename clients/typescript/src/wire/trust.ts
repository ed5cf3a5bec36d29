/** The checks by which a device takes nothing of a log on the server's word. */

import { VerificationError } from "../errors.js";
import { type Base64, fromBase64, hash, join, lines, toBase64 } from "../format/bytes.js";
import { verifies, verifyAhead } from "../format/ed25519.js";
import { type Entry, parseEntry } from "../format/entries.js";
import { checkConsistency, checkInclusion, leafHash } from "../format/merkle.js";
import {
  type Checkpoint,
  claimsOf,
  isSignedBy,
  parseKey,
  parseNote,
  verifyCheckpoint,
} from "../format/note.js";
import type { Metric } from "../format/policy.js";
import { canonical } from "../format/schema.js";
import { sameList, sortedSet } from "../format/text.js";
import type { Included, News, Ticket } from "./messages.js";

/** What a device believes of its log: the key, the last checkpoint, the witnesses that it wants. */
export interface Trust extends Checkpoint {
  key: string;
  keySerial: number;
  witnesses: string[];
  quorum: number;
}

/** A change of log key came without the proof that it is in the witnessed log. */
export class UnprovenKeyChangeError extends VerificationError {}

export function firstTrust(key: string, witnesses: string[] = [], quorum = 0): Trust {
  return { key, keySerial: 0, size: 0, root: "", witnesses, quorum };
}

/** The log's name. */
export function originOf({ key }: Trust): string {
  return key.slice(0, key.indexOf("+"));
}

/** Return what `check` gives, or the lie that it found. */
export function orLie<T>(check: () => T): T | VerificationError {
  try {
    return check();
  } catch (error) {
    if (error instanceof VerificationError) return error;
    throw error;
  }
}

/** Run a check, and say what it means if it fails. */
export function meaning<T>(words: string, check: () => T): T {
  const outcome = orLie(check);
  if (outcome instanceof VerificationError) {
    throw new VerificationError(`${words}: ${outcome.message}`);
  }
  return outcome;
}

/** Return the trust moved on to a checkpoint that is signed, witnessed and only appends. */
export function followLog(held: Trust, { news, key_proofs = [] }: News): Trust {
  let trust = held;
  const keyChanges = [];
  for (const entry of news.key_entries ?? []) {
    const next = followKey(trust, entry);
    if (next !== trust) keyChanges.push(entry);
    trust = next;
  }
  const checkpoint = signedCheckpoint(news.checkpoint, trust);
  // A cosignature covers the tree, not the key that signed it. Without witnesses a proof would add
  // nothing, since whoever holds the key can sign any tree.
  if (trust.quorum) for (const entry of keyChanges) requireLogged(entry, key_proofs, checkpoint);
  if (held.size) {
    meaning("the log was cut, forked or restored from a backup since this device saw it", () => {
      checkConsistency(held, checkpoint, news.consistency ?? []);
    });
  }
  return { ...trust, ...checkpoint };
}

/** Make `followLog` quicker for this news. */
export async function checkAhead({ key, witnesses }: Trust, { news }: News): Promise<void> {
  const note = parseNote(fromBase64(news.checkpoint));
  const claims = [key, ...witnesses].flatMap((each) => claimsOf(note, parseKey(each)));
  await Promise.all(claims.map((signed) => verifyAhead(...signed)));
}

// One reply's checkpoint is checked for its update and again for each of its tickets.
let lastChecked: { inputs: string; checkpoint: Checkpoint } | undefined;

function signedCheckpoint(data: Base64, { key, witnesses, quorum }: Trust): Checkpoint {
  const inputs = JSON.stringify([data, key, witnesses, quorum]);
  if (lastChecked?.inputs === inputs) return lastChecked.checkpoint;
  const note = parseNote(fromBase64(data));
  const checkpoint = verifyCheckpoint(note, parseKey(key));
  const cosigners = witnesses.map(parseKey).filter((witness) => isSignedBy(note, witness));
  const { size } = new Set(cosigners.map(({ publicKey }) => toBase64(publicKey)));
  if (size < quorum) {
    throw new VerificationError(
      `${size} known witnesses cosigned the checkpoint, and ${quorum} must`,
    );
  }
  lastChecked = { inputs, checkpoint };
  return checkpoint;
}

function requireLogged(keyChange: Base64, proofs: Included[], checkpoint: Checkpoint): void {
  const proof = proofs.findLast(({ entry }) => entry === keyChange);
  if (!proof) {
    throw new UnprovenKeyChangeError(
      "a change of log key comes with no proof that it is in the witnessed log; " +
        "it is forged, or the service needs an upgrade",
    );
  }
  meaning("a change of log key is not in the witnessed log", () => provenEntry(proof, checkpoint));
}

/** Take the next log key if the one that the device holds handed over to it. */
function followKey(trust: Trust, data: Base64): Trust {
  const entry = parseEntry(fromBase64(data));
  if (entry.kind !== "key" || entry.role !== "log" || entry.keys.length !== 1) {
    throw new VerificationError("a key change is not an entry that changes the log key");
  }
  const held = parseKey(trust.key);
  const signature = entry.signatures.find(({ key }) => key === toBase64(held.publicKey));
  if (entry.serial <= trust.keySerial || !signature) return trust; // From before the key held.
  const [key = ""] = entry.keys;
  const message = lines("bitmeter/key/v1", held.name, "log", entry.serial, entry.threshold, key);
  if (!verifies(held.publicKey, join(message), fromBase64(signature.sig))) {
    throw new VerificationError("the signature of a key change does not verify");
  }
  if (parseKey(key).name !== held.name) {
    throw new VerificationError("a key change names another log");
  }
  return { ...trust, key, keySerial: entry.serial };
}

/** Return an entry if its proof leads to the trusted checkpoint. */
export function provenEntry(item: Included, checkpoint: Checkpoint): Entry {
  const data = fromBase64(item.entry);
  checkInclusion(leafHash(data), item.index, item.proof, checkpoint);
  return parseEntry(data);
}

/** The hash by which a device remembers a grant. */
export function entryHash({ entry }: Included): Base64 {
  return toBase64(leafHash(fromBase64(entry)));
}

/** Return a ticket's round and grant, if the trusted checkpoint has them for this client. */
export function verifyGrant(ticket: Ticket, trust: Trust, client: string) {
  const [round, grant] = [provenEntry(ticket.round, trust), provenEntry(ticket.grant, trust)];
  if (round.kind !== "round" || grant.kind !== "grant") {
    throw new VerificationError("the ticket does not hold a round and a grant");
  }
  if (grant.client !== client) throw new VerificationError("the grant is for another client");
  if (grant.round !== ticket.round.index) {
    throw new VerificationError("the grant belongs to another round");
  }
  if (grant.commit !== toBase64(hash("bitmeter/opening/v1\n", canonical(ticket.opening)))) {
    throw new VerificationError("the question is not the one that the grant commits to");
  }
  if (!sameList(sortedSet(ticket.opening.metrics), round.metrics)) {
    throw new VerificationError("the question is about other metrics than were charged");
  }
  return { round, grant };
}

/** Hash what decides how values are encoded, which device and server must agree on. */
export function shapesDigest(metrics: Metric[]): Base64 {
  const shapes = metrics.map(({ name, min, max, resolution = "1", categories, length }) =>
    [name, min, max, resolution, categories, length].map((part) => part ?? null),
  );
  return toBase64(hash(canonical(shapes)));
}
