/**
 * A report's payload: HPKE (RFC 9180) to one server, or Prio3 shares to two.
 *
 * All that can fail, and nearly all that takes time, is done before the bits are known.
 */

import { Aes128Gcm, CipherSuite, DhkemX25519HkdfSha256, HkdfSha256 } from "@hpke/core";

import { InputError, VerificationError } from "../errors.js";
import { type Base64, fromBase64, join, randomBytes, words64 } from "../format/bytes.js";
import { sign } from "../format/ed25519.js";
import { SEED_BYTES, shard } from "./prio3.js";

const NONCE_BYTES = 16;

/** Encrypts noisy bits, first bit first. It may be called once. */
export type Seal = (bits: bigint[]) => Promise<Uint8Array>;

/** Where a report goes. `row` says which bits the device drew. */
export interface Address {
  header: string;
  key: Base64;
  row: number;
}

/** The helper's key for the round, its offer's hash, and the label of each bit's cell. */
export interface HelperAddress {
  key: Base64;
  offer: Uint8Array;
  labels: Uint8Array[];
}

/** Test vectors fix what is otherwise drawn here. */
export interface Randomness {
  bytes(count: number): Uint8Array;
  ephemeralKey?(): Uint8Array;
}

const FRESH: Randomness = { bytes: randomBytes };

function newSuite(): CipherSuite {
  return new CipherSuite({
    kem: new DhkemX25519HkdfSha256(),
    kdf: new HkdfSha256(),
    aead: new Aes128Gcm(),
  });
}

/** Throw unless this platform can seal and sign, before a token is spent on it. */
export async function requireWebCrypto(): Promise<void> {
  try {
    await newSuite().kem.generateKeyPair();
    await sign(randomBytes(SEED_BYTES), new Uint8Array());
  } catch {
    throw new InputError(
      "a device needs WebCrypto with X25519 and Ed25519; serve the page over https, in a current browser",
    );
  }
}

async function encrypter(key: Base64, info: Uint8Array, random: Randomness) {
  const suite = newSuite();
  const ekm = random.ephemeralKey?.();
  try {
    const recipientPublicKey = await suite.kem.deserializePublicKey(fromBase64(key));
    const sender = await suite.createSenderContext({ recipientPublicKey, info, ekm });
    return async (plain: Uint8Array) =>
      join(new Uint8Array(sender.enc), new Uint8Array(await sender.seal(plain)));
  } catch {
    throw new VerificationError("the round's sealing key is not a usable X25519 key");
  }
}

export async function sealerForOne(address: Address, random = FRESH): Promise<Seal> {
  const encrypt = await encrypter(address.key, join(address.header), random);
  return (bits) => {
    const answer = bits.reduce((number, bit, place) => number | (bit << BigInt(place)), 0n);
    return encrypt(words64([answer, BigInt(address.row)]));
  };
}

export async function sealerForTwo(
  { header, key, row }: Address,
  helper: HelperAddress,
  random = FRESH,
): Promise<Seal> {
  const nonce = random.bytes(NONCE_BYTES);
  const shares = helper.labels.map((_, place) => {
    const context = join("bitmeter/share/v1\n", helper.offer, Uint8Array.of(place));
    return shard(context, random.bytes(2 * SEED_BYTES));
  });
  const toLeader = await encrypter(key, join(header, "L", nonce), random);
  const toHelper = await encrypter(helper.key, join(header, "H", nonce, ...helper.labels), random);
  const helperPart = await toHelper(join(...shares.map((share) => share.helper)));
  return async (bits) => {
    const own = shares.map((share, place) =>
      bits[place] ? share.leaderIfOne : share.leaderIfZero,
    );
    return join(nonce, await toLeader(join(words64([BigInt(row)]), ...own)), helperPart);
  };
}
