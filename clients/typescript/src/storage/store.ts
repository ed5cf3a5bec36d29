/** A device's state in its storage: checked when read, and changed all at once or not at all. */

import { BitmeterError, ErasedError, NotEnrolledError, StorageError } from "../errors.js";
import { type Base64, join, toBase64 } from "../format/bytes.js";
import type { State } from "../rules/state.js";
import type { DeviceStorage } from "./interface.js";

const FORMAT = "bitmeter-device/1";
const MOST_ATTEMPTS = 100;

/** A new key is stored before the token is used, since a used token is good only with that key. */
export interface Contents {
  enrollingSeed?: Base64;
  device?: State;
  isErased?: true;
}

async function checksumOf(json: string): Promise<string> {
  return toBase64(new Uint8Array(await crypto.subtle.digest("SHA-256", join(json).slice())));
}

async function pack(contents: Contents): Promise<string> {
  const json = JSON.stringify(contents);
  return [FORMAT, await checksumOf(json), json].join("\n");
}

async function unpack(text: string): Promise<Contents> {
  const [format, checksum, json = ""] = text.split("\n");
  if (format !== FORMAT || checksum !== (await checksumOf(json))) {
    throw new StorageError(
      "the stored device is damaged, or is from a later version, so it answers nothing; upgrade " +
        "bitmeter-device, or remove the storage and enrol again, which keeps the ledger's budgets",
    );
  }
  const contents = JSON.parse(json) as Contents;
  if (contents.isErased) {
    throw new ErasedError(
      "this device was erased. A new one would not remember what it gave, so enrol again only if " +
        "the owner asks for it, and in a new storage",
    );
  }
  return contents;
}

function deviceIn({ device }: Contents): State {
  if (device) return device;
  throw new NotEnrolledError("this storage holds no device; check its name, or call Device.enrol");
}

export class Store {
  readonly #storage: DeviceStorage;
  readonly #changed: () => void;

  constructor(storage: DeviceStorage, changed: () => void = () => undefined) {
    this.#storage = storage;
    this.#changed = changed;
  }

  async load(): Promise<State> {
    const stored = await guarded(() => this.#storage.read());
    return deviceIn(stored ? await unpack(stored.text) : {});
  }

  /**
   * Change the device, durably. `change` is run again on the newer state if another tab or process
   * wrote meanwhile, so it must have no other effect. If it throws, nothing is changed.
   *
   * What is unchanged is not written, unless `always`. Another's write may be visible before it is
   * durable, so whoever is about to send an answer writes it anyway.
   */
  edit<T>(change: (state: State) => T | Promise<T>, { always = false } = {}): Promise<T> {
    return this.editContents((contents) => change(deviceIn(contents)), always);
  }

  editContents<T>(change: (contents: Contents) => T | Promise<T>, always = false): Promise<T> {
    return this.#replace(async (text) => {
      const contents = text === undefined ? {} : await unpack(text);
      const result = await change(contents);
      const next = await pack(contents);
      return [always || next !== text ? next : null, result];
    });
  }

  /** Leave only a mark that keeps another device out. It works on a damaged one too. */
  erase(): Promise<undefined> {
    return this.#replace(async (text) => {
      if (text === undefined) deviceIn({});
      return [await pack({ isErased: true }), undefined];
    });
  }

  async #replace<T>(
    work: (text?: string) => Promise<[next: string | null, result: T]>,
  ): Promise<T> {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const stored = await guarded(() => this.#storage.read());
      const [text, result] = await work(stored?.text);
      if (text === null) return result;
      const version = (stored?.version ?? 0) + 1;
      if (await guarded(() => this.#storage.write({ version, text }))) {
        this.#changed();
        return result;
      }
    }
    throw new StorageError(`the storage refused ${MOST_ATTEMPTS} writes in a row; try again later`);
  }
}

async function guarded<T>(use: () => Promise<T>): Promise<T> {
  try {
    return await use();
  } catch (cause) {
    if (cause instanceof BitmeterError) throw cause;
    throw new StorageError(`the device's storage failed: ${String(cause)}`, { cause });
  }
}
