/** Checking the proofs of an RFC 6962 tree. */

import { VerificationError } from "../errors.js";
import { type Base64, equalBytes, fromBase64, hash } from "./bytes.js";
import type { Checkpoint } from "./note.js";

export function leafHash(entry: Uint8Array): Uint8Array {
  return hash("\x00", entry);
}

function nodeHash(left: Uint8Array, right: Uint8Array): Uint8Array {
  return hash("\x01", left, right);
}

function readHash(text: Base64): Uint8Array {
  const data = fromBase64(text);
  if (data.length !== 32) throw new VerificationError("every hash must have 32 bytes");
  return data;
}

/** Walk a proof upwards (RFC 9162, 2.1.4.2). Returns the roots of the prefix and of the whole. */
function climb(index: bigint, last: bigint, start: Uint8Array, proof: Uint8Array[]) {
  let prefix = start;
  let whole = start;
  for (const sibling of proof) {
    if (last === 0n) throw new VerificationError("the proof has too many hashes");
    if (index & 1n || index === last) {
      prefix = nodeHash(sibling, prefix);
      whole = nodeHash(sibling, whole);
      while (index && !(index & 1n)) [index, last] = [index >> 1n, last >> 1n];
    } else {
      whole = nodeHash(whole, sibling);
    }
    [index, last] = [index >> 1n, last >> 1n];
  }
  if (last) throw new VerificationError("the proof has too few hashes");
  return { prefix, whole };
}

/** Throw unless `proof` shows `leaf` at `index` of the tree. */
export function checkInclusion(
  leaf: Uint8Array,
  index: number,
  proof: Base64[],
  tree: Checkpoint,
): void {
  if (index < 0 || index >= tree.size) {
    throw new VerificationError(`entry ${index} is outside a log of ${tree.size}`);
  }
  const { whole } = climb(BigInt(index), BigInt(tree.size - 1), leaf, proof.map(readHash));
  if (!equalBytes(whole, readHash(tree.root))) {
    throw new VerificationError(`the proof for entry ${index} does not lead to the signed root`);
  }
}

/** Throw unless `proof` shows that the newer tree only appended to the older, which is not empty. */
export function checkConsistency(older: Checkpoint, newer: Checkpoint, proof: Base64[]): void {
  if (older.size > newer.size) {
    throw new VerificationError(
      `a log of ${newer.size} entries cannot extend one of ${older.size}`,
    );
  }
  if (older.size === newer.size) {
    if (older.root === newer.root) return;
    throw new VerificationError(`two different histories of ${newer.size} entries`);
  }
  let [index, last] = [BigInt(older.size - 1), BigInt(newer.size - 1)];
  while (index & 1n) [index, last] = [index >> 1n, last >> 1n];
  // A tree whose size is a power of two is itself the first node of the path.
  const [start, ...path] = (index === 0n ? [older.root, ...proof] : proof).map(readHash);
  if (!start || proof.length === 0) throw new VerificationError("the consistency proof is empty");
  const { prefix, whole } = climb(index, last, start, path);
  if (!equalBytes(prefix, readHash(older.root)) || !equalBytes(whole, readHash(newer.root))) {
    throw new VerificationError(
      `the log of ${newer.size} entries does not extend the one of ${older.size}`,
    );
  }
}
