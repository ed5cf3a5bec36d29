/** Enrolling a device: its key, and what it pins. Each step may be repeated after a crash. */

import { loosens } from "../budget/diff.js";
import { InputError, VerificationError } from "../errors.js";
import { type Base64, fromBase64, randomBytes, toBase64 } from "../format/bytes.js";
import { publicKey } from "../format/ed25519.js";
import { parseKey, type VerifierKey } from "../format/note.js";
import { MAX_NAME_LENGTH, policy as policySchema, type Policy } from "../format/policy.js";
import { parseJson, same } from "../format/schema.js";
import type { EnrolOptions } from "../options.js";
import { followPolicy, pinTier, provenPolicy, seePolicy, seeTiers } from "../rules/following.js";
import { newState, type State } from "../rules/state.js";
import type { Store } from "../storage/store.js";
import * as messages from "../wire/messages.js";
import { requireWebCrypto } from "../wire/sealing.js";
import { firstTrust, followLog, meaning, originOf, orLie, type Trust } from "../wire/trust.js";
import { Connection } from "./connection.js";

const TOKEN = /^\s*(bme1_([0-9a-f]{24})_[0-9a-f]{48})\s*$/;
const SEED_BYTES = 32;

/** What a device is told from outside. Where it has no keys or policy, it takes the service's. */
interface Pins {
  keys: VerifierKey[] | null;
  witnesses: string[];
  quorum: number;
  policy: Policy | null;
  helper: string | null;
  tiers: string[];
}

/** Read the text of .vkey files, each of which has a key on every line. */
function readKeys(option: string, texts: string | readonly string[]): VerifierKey[] {
  const lines = [texts].flat().flatMap((text: unknown) =>
    String(text)
      .trim()
      .split(/\s*\n\s*/),
  );
  return lines.map((line) => {
    const key = orLie(() => parseKey(line));
    if (!(key instanceof Error)) return key;
    throw new InputError(
      `${option} must be the text of a .vkey file, not its path: ${key.message}`,
    );
  });
}

/** Read a policy as the log stores it, given as such or as JSON. */
export function readPolicy(given: Policy | string): Policy {
  const policy = orLie(() =>
    policySchema(typeof given === "string" ? parseJson(given.trim()) : given),
  );
  if (!(policy instanceof Error)) return policy;
  throw new InputError(`the policy must be JSON as the log stores it, and is ${policy.message}`);
}

function readWitnesses({ witnesses = [], quorum }: EnrolOptions) {
  const keys = readKeys("witnesses", witnesses);
  for (const { name, isWitness } of keys) {
    if (!isWitness) throw new InputError(`${name} is not a witness's key; give its witness.vkey`);
  }
  const distinct = [...new Map(keys.map((key) => [toBase64(key.publicKey), key.text])).values()];
  const count = distinct.length;
  if (quorum !== undefined && !(Number.isInteger(quorum) && quorum >= 1 && quorum <= count)) {
    throw new InputError(`a quorum of ${quorum} cannot be met by ${count} witnesses`);
  }
  return { witnesses: distinct, quorum: quorum ?? Math.min(Math.floor(count / 2) + 1, count) };
}

function readPins(options: EnrolOptions): Pins {
  const { key, trustServerKey = false, policy, helper, tiers = [] } = options;
  if ((key === undefined) !== trustServerKey) {
    throw new InputError(
      "give the text of the ledger's log.vkey as key, or else pass trustServerKey to pin " +
        "whatever key the service claims; one or the other",
    );
  }
  const [helperKey, ...others] = readKeys("helper", helper === undefined ? [] : helper);
  if (helperKey?.isWitness || others.length > 0) {
    throw new InputError("a device has one helper; give that helper's helper.vkey");
  }
  return {
    keys: key === undefined ? null : readKeys("key", key),
    ...readWitnesses(options),
    policy: policy === undefined ? null : readPolicy(policy),
    helper: helperKey?.text ?? null,
    tiers: [tiers].flat(),
  };
}

/** Put a device in the store. Returns when it took another's place, if it did. */
export async function enrol(store: Store, options: EnrolOptions, clock: () => number) {
  const pins = readPins(options);
  const { unsafeHttp = false } = options;
  const connection = new Connection(options.url, unsafeHttp, options.patience);
  const [, token, client] = TOKEN.exec(options.token) ?? [];
  if (!client) {
    throw new InputError("that is not an enrolment token, which starts with bme1_; copy it again");
  }
  await requireWebCrypto();
  const seed = await store.editContents((contents) => {
    return contents.device?.seed ?? (contents.enrollingSeed ??= toBase64(randomBytes(SEED_BYTES)));
  });
  const { origin, keys } = await keysOfShard(connection, client, pins);
  const key = toBase64(publicKey(fromBase64(seed)));
  // If another tab moves the device on meanwhile, the edit is run again, and so asks again.
  return store.editContents(async (contents) => {
    const known = contents.device;
    if (known) requireSameDevice(known, client, origin, pins);
    const update = await connection.call({
      path: "/v1/device/enrol",
      message: { token, key, size: known?.trust.size ?? 0 },
      reply: messages.enrolled,
      signer: { seed, origin, client, clock },
    });
    const { policy, took_over: tookOver = null } = update;
    if (!policy) {
      throw new VerificationError("the service enrolled this device without giving it a policy");
    }
    const state = known ?? newDevice(seed, client, keys, pins, { ...update, policy });
    if (known) enrolAgain(known, keys, pins, update);
    state.pinnedHelper = pins.helper ?? state.pinnedHelper;
    seePolicy(state, policy);
    seeTiers(state, update.tiers);
    for (const tier of pins.tiers) pinTier(state, tier); // Last, so that no leave can undo a pin.
    const { urls } = connection;
    state.alarm = state.lastAlarm = state.replaced = state.revoked = null;
    contents.device = { ...state, urls, unsafeHttp, tookOver };
    delete contents.enrollingSeed;
    return tookOver;
  });
}

async function keysOfShard(connection: Connection, client: string, pins: Pins) {
  const { keys: claims } = await connection.call({ path: "/v1/log", reply: messages.logKeys });
  const claimed = parseKey(claims[parseInt(client.slice(0, 8), 16) % claims.length] ?? "");
  const keys = (pins.keys ?? [claimed]).filter(({ name }) => name === claimed.name);
  if (keys.length === 0) {
    throw new VerificationError(
      `the service keeps the log ${claimed.name.slice(0, MAX_NAME_LENGTH)}, and the key given is ` +
        "for another; check the URL and the key",
    );
  }
  return { origin: claimed.name, keys: keys.map(({ text }) => text) };
}

function requireSameDevice(known: State, client: string, origin: string, pins: Pins): void {
  if (!same([known.client, originOf(known.trust)], [client, origin])) {
    throw new InputError("this storage holds another client's device and meter; use a new one");
  }
  if (pins.policy && loosens(known.policy, pins.policy)) {
    throw new InputError(
      "the policy given is looser than the one that this device follows; enrol without it, and " +
        "have the owner accept it with consent",
    );
  }
}

/** Follow the news from the first of `pins` that it holds for, or throw the last one's fault. */
function followAny(pins: Trust[], news: messages.News): Trust {
  let fault = new VerificationError("there is no key");
  for (const pin of pins) {
    const trust = orLie(() => followLog(pin, news));
    if (!(trust instanceof Error)) return trust;
    fault = trust;
  }
  throw fault;
}

function newDevice(
  seed: Base64,
  client: string,
  keys: string[],
  pins: Pins,
  update: messages.Enrolled & { policy: messages.Included },
): State {
  const trusts = keys.map((key) => firstTrust(key, pins.witnesses, pins.quorum));
  const trust = meaning("the service's checkpoint fails against the keys given", () =>
    followAny(trusts, update),
  );
  return newState(seed, client, trust, pins.policy ?? provenPolicy(update.policy, trust).policy);
}

/** It keeps its meter, its policy and what it has seen of the log. */
function enrolAgain(state: State, keys: string[], pins: Pins, update: messages.Enrolled): void {
  const { witnesses, quorum } = witnessesOf(state.trust, pins);
  state.trust = followLog({ ...state.trust, witnesses, quorum }, update);
  if (pins.keys) {
    const trusts = keys.map((key) => firstTrust(key));
    const led = orLie(() => followAny(trusts, update));
    if (led instanceof Error || led.key !== state.trust.key) {
      throw new VerificationError(
        "this device follows another log key than the one given, or than any it handed over to; " +
          "check the key, and if it is right, stop using this service",
      );
    }
  }
  if (pins.policy) followPolicy(state, pins.policy);
}

function witnessesOf(held: Trust, pins: Pins): Pick<Trust, "witnesses" | "quorum"> {
  return pins.witnesses.length > 0 ? pins : held;
}
