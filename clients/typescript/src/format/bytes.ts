/** Bytes, text and their spellings. Messages and stored state hold bytes as base64 text. */

import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes } from "@noble/hashes/utils.js";

import { VerificationError } from "../errors.js";

export { bytesToHex as toHex, randomBytes } from "@noble/hashes/utils.js";

/** Padded standard base64, in its one spelling, so that equal text means equal bytes. */
export type Base64 = string;

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Join bytes, and text as UTF-8. */
export function join(...parts: (Uint8Array | string)[]): Uint8Array {
  return concatBytes(
    ...parts.map((part) => (typeof part === "string" ? encoder.encode(part) : part)),
  );
}

/** SHA-256 of the parts, joined. */
export function hash(...parts: (Uint8Array | string)[]): Uint8Array {
  return sha256(join(...parts));
}

/** Write each item on a line of its own. */
export function lines(...items: (string | number)[]): string {
  return items.map((item) => `${item}\n`).join("");
}

export function toText(data: Uint8Array): string {
  try {
    return decoder.decode(data);
  } catch {
    throw new VerificationError("text that is not UTF-8");
  }
}

export function toBase64(data: Uint8Array): Base64 {
  let binary = "";
  for (const byte of data) binary += String.fromCharCode(byte);
  return btoa(binary);
}

/** Read base64, refusing any second spelling of the same bytes. */
export function fromBase64(text: string): Uint8Array {
  let binary;
  try {
    binary = atob(text);
  } catch {
    throw new VerificationError("malformed base64");
  }
  if (btoa(binary) !== text) throw new VerificationError("base64 that is not in canonical form");
  const data = new Uint8Array(binary.length);
  for (let place = 0; place < data.length; place++) data[place] = binary.charCodeAt(place);
  return data;
}

export function equalBytes(first: Uint8Array, second: Uint8Array): boolean {
  return first.length === second.length && first.every((byte, place) => byte === second[place]);
}

/** Write 64-bit numbers end to end. */
export function words64(numbers: bigint[], order: "big" | "little" = "big"): Uint8Array {
  const view = new DataView(new ArrayBuffer(8 * numbers.length));
  numbers.forEach((number, place) => {
    view.setBigUint64(8 * place, number, order === "little");
  });
  return new Uint8Array(view.buffer);
}
