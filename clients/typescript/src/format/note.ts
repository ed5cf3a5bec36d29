/** C2SP signed notes, their keys, checkpoints and cosignatures. */

import { VerificationError } from "../errors.js";
import { type Base64, fromBase64, hash, join, lines, toHex, toText } from "./bytes.js";
import { type Signed, verifies } from "./ed25519.js";
import { bytes32 } from "./schema.js";

const ED25519 = 1;
const COSIGNATURE = 4;
const MAX_SIGNATURES = 100;
const MAX_NOTE_BYTES = 1 << 20;
const KEY_ID_BYTES = 4;
const TIME_BYTES = 8;

/* eslint-disable no-control-regex -- The format forbids control characters. */
const KEY_NAME = /^[^\p{White_Space}+\x00-\x1f\ud800-\udfff]+$/u;
const CONTROL = /[\x00-\x09\x0b-\x1f]/;
/* eslint-enable no-control-regex */
const KEY_TEXT = /^([^+]*)\+([^+]*)\+(.*)$/s;
const SIGNATURE_LINE = /^\u2014 ([^ ]*) (.*)$/s;
const CHECKPOINT = /^([^\n]+)\n(0|[1-9][0-9]*)\n([^\n]+)\n/;

export interface VerifierKey {
  /** Its vkey text. */
  text: string;
  name: string;
  id: string;
  publicKey: Uint8Array;
  isWitness: boolean;
}

export interface Note {
  text: string;
  signatures: { name: string; data: Uint8Array }[];
}

export interface Checkpoint {
  size: number;
  root: Base64;
}

/** Read a vkey, recomputing its id. */
export function parseKey(text: string): VerifierKey {
  if (text.startsWith("PRIVATE+KEY+")) {
    throw new VerificationError("this is a private key; use the public one (the .vkey file)");
  }
  const [, name = "", id = "", encoded = ""] = KEY_TEXT.exec(text) ?? [];
  if (!KEY_NAME.test(name)) throw new VerificationError("not a key: expected name+id+base64");
  const data = fromBase64(encoded);
  if (data.length !== 33 || (data[0] !== ED25519 && data[0] !== COSIGNATURE)) {
    throw new VerificationError("not an Ed25519 note key or cosignature key");
  }
  if (toHex(hash(lines(name), data).subarray(0, KEY_ID_BYTES)) !== id) {
    throw new VerificationError("the key's id does not match its name and bytes");
  }
  return { text, name, id, publicKey: data.subarray(1), isWitness: data[0] === COSIGNATURE };
}

/** Take a note apart. Nothing in it is trusted yet. */
export function parseNote(data: Uint8Array): Note {
  if (data.length > MAX_NOTE_BYTES) {
    throw new VerificationError(`the note is over ${MAX_NOTE_BYTES} bytes`);
  }
  const note = toText(data);
  if (CONTROL.test(note)) throw new VerificationError("the note has a control character");
  const gap = note.lastIndexOf("\n\n");
  const block = note.slice(gap + 2);
  if (gap < 0 || !block.endsWith("\n")) {
    throw new VerificationError("the note lacks a blank line followed by signature lines");
  }
  const signatureLines = block.slice(0, -1).split("\n");
  if (signatureLines.length > MAX_SIGNATURES) {
    throw new VerificationError(`the note has over ${MAX_SIGNATURES} signatures`);
  }
  return { text: note.slice(0, gap + 1), signatures: signatureLines.map(parseSignatureLine) };
}

function parseSignatureLine(line: string): Note["signatures"][number] {
  const [, name = "", encoded = ""] = SIGNATURE_LINE.exec(line) ?? [];
  if (!KEY_NAME.test(name)) throw new VerificationError("the note has a malformed signature line");
  const data = fromBase64(encoded);
  if (data.length <= KEY_ID_BYTES) {
    throw new VerificationError("the note has a signature that is too short");
  }
  return { name, data };
}

/** What the note says that `key` signed. */
export function claimsOf(note: Note, key: VerifierKey): Signed[] {
  const own = note.signatures.filter(
    ({ name, data }) => name === key.name && toHex(data.subarray(0, KEY_ID_BYTES)) === key.id,
  );
  return own.map(({ data }) => {
    const field = data.subarray(KEY_ID_BYTES);
    if (!key.isWitness) return [key.publicKey, join(note.text), field];
    const seconds = BigInt(`0x${toHex(field.subarray(0, TIME_BYTES))}`);
    const prefix = lines("cosignature/v1", `time ${String(seconds)}`);
    return [key.publicKey, join(prefix, note.text), field.subarray(TIME_BYTES)];
  });
}

/** Say whether `key` signed. A bad signature in its name sinks the whole note. */
export function isSignedBy(note: Note, key: VerifierKey): boolean {
  const claims = claimsOf(note, key);
  if (claims.every((signed) => verifies(...signed))) return claims.length > 0;
  throw new VerificationError(`the signature of ${key.name} does not verify`);
}

/** Return a note's checkpoint if `key` signed it for its own origin. Extension lines are ignored. */
export function verifyCheckpoint(note: Note, key: VerifierKey): Checkpoint {
  if (!isSignedBy(note, key)) throw new VerificationError("no trusted key signed the note");
  const [, origin, size, root] = CHECKPOINT.exec(note.text) ?? [];
  if (!Number.isSafeInteger(Number(size)) || note.text.includes("\n\n")) {
    throw new VerificationError("not a checkpoint: expected lines of origin, size and root");
  }
  if (origin !== key.name) {
    throw new VerificationError(`the checkpoint is for another log than ${key.name}`);
  }
  return { size: Number(size), root: bytes32(root) };
}
