/** Ed25519, accepting exactly the signatures that libsodium does, as the ledger and auditor do. */

import { mulAddUnsafe } from "@noble/curves/abstract/curve.js";
import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js";
import { bytesToNumberLE, hexToBytes } from "@noble/curves/utils.js";
import { sha512 } from "@noble/hashes/sha2.js";

import { fromBase64, join, toBase64 } from "./bytes.js";

const { Point } = ed25519;
const PKCS8_PREFIX = hexToBytes("302e020100300506032b657004220420");
const MOST_REMEMBERED = 128;
// It verifies only if the equation is multiplied by the cofactor.
const LENIENT_ONLY: Signed = [
  fromBase64("Uc+ht8+FsIXL9E5qgDVsJNym23EEx7GmUhJ7A2/vJCM="),
  fromBase64("GQHvsCpsLgo="),
  fromBase64(
    "hatDL9y6qCco49do9+KXIVEh71NenTXjiOVWWq//+X+3sGDw4fBziUeQZ8Dq2Wr8dYjHEedsP7TaOyg7egauCA==",
  ),
];

export type Signed = [key: Uint8Array, message: Uint8Array, signature: Uint8Array];

const knownGood = new Set<string>();
let isPlatformLenient: Promise<boolean> | undefined;

export function publicKey(seed: Uint8Array): Uint8Array {
  return ed25519.getPublicKey(seed);
}

/** The platform signs in constant time, and needs no tables that a page would first have to build. */
export async function sign(seed: Uint8Array, message: Uint8Array): Promise<Uint8Array> {
  const encoded = Uint8Array.of(...PKCS8_PREFIX, ...seed);
  const key = await crypto.subtle.importKey("pkcs8", encoded, "Ed25519", false, ["sign"]);
  return new Uint8Array(await crypto.subtle.sign("Ed25519", key, message.slice()));
}

function yOf(point: Uint8Array): bigint {
  return BigInt.asUintN(255, bytesToNumberLE(point));
}

const SMALL_ORDER = ED25519_TORSION_SUBGROUP.map((point) => yOf(hexToBytes(point)));

/** Every number is in its one spelling, and neither key nor commitment has small order. */
function isWellFormed(...[key, , signature]: Signed): boolean {
  if (key.length !== 32 || signature.length !== 64) return false;
  const points = [yOf(key), yOf(signature.subarray(0, 32))];
  return (
    points.every((y) => y < Point.Fp.ORDER && !SMALL_ORDER.includes(y)) &&
    bytesToNumberLE(signature.subarray(32)) < Point.Fn.ORDER
  );
}

function nameOf(signed: Signed): string {
  return signed.map(toBase64).join();
}

/**
 * The library's own `verify` is more lenient even in its strict mode: it multiplies the equation by
 * the cofactor, and allows a commitment of small order. A log could then show a device a checkpoint
 * that no auditor would take as evidence.
 */
export function verifies(...signed: Signed): boolean {
  if (knownGood.has(nameOf(signed))) return true;
  if (!isWellFormed(...signed)) return false;
  const [key, message, signature] = signed;
  const [commitment, response] = [signature.subarray(0, 32), signature.subarray(32)];
  const challenge = Point.Fn.create(bytesToNumberLE(sha512(join(commitment, key, message))));
  try {
    const points = [Point.BASE, Point.fromBytes(key).negate()];
    const found = mulAddUnsafe(Point, points, [bytesToNumberLE(response), challenge]);
    return found.equals(Point.fromBytes(commitment));
  } catch {
    return false; // A point is not on the curve.
  }
}

async function platformVerifies(...[key, message, signature]: Signed): Promise<boolean> {
  try {
    const signer = await crypto.subtle.importKey("raw", key.slice(), "Ed25519", false, ["verify"]);
    return await crypto.subtle.verify("Ed25519", signer, signature.slice(), message.slice());
  } catch {
    return false;
  }
}

/**
 * Have the platform check a signature that `verifies` is about to be asked of. That changes no
 * answer, and spares a newly loaded page its dearest arithmetic. A lenient platform is not asked.
 */
export async function verifyAhead(...signed: Signed): Promise<void> {
  isPlatformLenient ??= platformVerifies(...LENIENT_ONLY);
  if ((await isPlatformLenient) || !isWellFormed(...signed)) return;
  if (knownGood.has(nameOf(signed)) || !(await platformVerifies(...signed))) return;
  if (knownGood.size >= MOST_REMEMBERED) knownGood.clear();
  knownGood.add(nameOf(signed));
}
