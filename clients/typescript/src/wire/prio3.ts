/**
 * A client's side of Prio3Count for two aggregators, from draft-irtf-cfrg-vdaf-20 (VERSION 18).
 *
 * The circuit is x * x - x. Each of its two wires is the line through a seed at 1 and x at -1. The
 * proof is the seeds, and the wires' product at 1, i and -1, where i is a fourth root of unity.
 */

import { turboshake128 } from "@noble/hashes/sha3-addons.js";

import { join, words64 } from "../format/bytes.js";

export const SEED_BYTES = 32;

const MODULUS = 2n ** 64n - 2n ** 32n + 1n;
const HALF = (MODULUS + 1n) / 2n;
const FOURTH_ROOT = 2n ** 48n; // 7 ^ ((MODULUS - 1) / 4)
// A wire at i is its seed times the first of these, plus x times the second.
const SEED_AT_I = (1n + FOURTH_ROOT) * HALF;
const X_AT_I = (1n - FOURTH_ROOT) * HALF;

const ALGORITHM = [18, 0, 0, 0, 0, 1]; // The draft's version, its class of VDAFs, and Prio3Count.
const [MEASUREMENT_SHARE, PROOF_SHARE, PROVE_RANDOMNESS] = [1, 2, 4];
const [PROOFS, HELPER_ID] = [1, 1];
const PROOF_LENGTH = 5;
const XOF_DOMAIN = 1;

/** Take field elements from an XofTurboShake128 stream, skipping each word that is too large. */
function expand(
  seed: Uint8Array,
  usage: number,
  context: Uint8Array,
  binder: number[],
  count: number,
): bigint[] {
  const tag = join(Uint8Array.of(...ALGORITHM, 0, usage), context);
  const tagLength = Uint8Array.of(tag.length & 0xff, tag.length >> 8);
  const stream = turboshake128
    .create({ D: XOF_DOMAIN })
    .update(join(tagLength, tag, Uint8Array.of(seed.length, ...seed, ...binder)));
  const elements = [];
  while (elements.length < count) {
    const word = new DataView(stream.xof(8).buffer).getBigUint64(0, true);
    if (word < MODULUS) elements.push(word);
  }
  return elements;
}

/**
 * Split a bit and its proof, given two seeds of randomness. The helper's share is the first seed.
 * The leader's is worked out for both bits, so that no arithmetic waits for the real one.
 */
export function shard(context: Uint8Array, random: Uint8Array) {
  const [helper, proveSeed] = [random.subarray(0, SEED_BYTES), random.subarray(SEED_BYTES)];
  const [left = 0n, right = 0n] = expand(proveSeed, PROVE_RANDOMNESS, context, [PROOFS], 2);
  const masks = [
    ...expand(helper, MEASUREMENT_SHARE, context, [HELPER_ID], 1),
    ...expand(helper, PROOF_SHARE, context, [PROOFS, HELPER_ID], PROOF_LENGTH),
  ];
  const leaderShare = (bit: bigint) => {
    const productAtI = (left * SEED_AT_I + bit * X_AT_I) * (right * SEED_AT_I + bit * X_AT_I);
    const whole = [bit, left, right, left * right, productAtI, bit];
    const masked = whole.map((part, place) => (part - (masks[place] ?? 0n)) % MODULUS);
    return words64(
      masked.map((part) => (part + MODULUS) % MODULUS),
      "little",
    );
  };
  return { helper, leaderIfZero: leaderShare(0n), leaderIfOne: leaderShare(1n) };
}
