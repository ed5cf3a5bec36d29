/** Ed25519, accepting exactly the signatures that libsodium does, as the ledger and auditor do. */

import { ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { sha512 } from "@noble/hashes/sha2.js";

import { join } from "./bytes.js";

const { Point } = ed25519;

export function publicKey(seed: Uint8Array): Uint8Array {
  return ed25519.getPublicKey(seed);
}

export function sign(seed: Uint8Array, message: Uint8Array): Uint8Array {
  return ed25519.sign(message, seed);
}

/**
 * The library's own `verify` is more lenient even in its strict mode: it multiplies the equation by
 * the cofactor, and allows a commitment of small order. A log could then show a device a checkpoint
 * that no auditor would take as evidence.
 */
export function verifies(key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  if (key.length !== 32 || signature.length !== 64) return false;
  const commitmentBytes = signature.subarray(0, 32);
  const response = bytesToNumberLE(signature.subarray(32));
  let signer, commitment;
  try {
    signer = Point.fromBytes(key);
    commitment = Point.fromBytes(commitmentBytes);
  } catch {
    return false;
  }
  if (response >= Point.Fn.ORDER || signer.isSmallOrder() || commitment.isSmallOrder()) {
    return false;
  }
  const challenge = Point.Fn.create(bytesToNumberLE(sha512(join(commitmentBytes, key, message))));
  const expected = commitment.add(signer.multiplyUnsafe(challenge));
  return Point.BASE.multiplyUnsafe(response).equals(expected);
}
