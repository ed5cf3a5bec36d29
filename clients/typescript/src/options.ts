/** What an app gives a device, and what a visit gives back. Lengths of time are milliseconds. */

import type { Policy } from "./format/policy.js";
import type { DeviceStorage } from "./storage/interface.js";
import type { Disclosure } from "./types.js";
import type { Receipt } from "./wire/messages.js";

/**
 * Each metric's value, by its name: an object, a Map, or a function, which may be asynchronous.
 * A value is a number, a label, a boolean or a list of numbers. Null, undefined and NaN are absent.
 */
export type Values = object | ((metric: string) => unknown);

export interface OpenOptions {
  /** By default, IndexedDB. */
  storage?: DeviceStorage;
  /** Replaces, while the device is open, where it enrolled. Several URLs are tried in turn. */
  url?: string | readonly string[];
  /** How long a request is repeated through passing trouble. By default 30 seconds. */
  patience?: number;
  /** The fixed time in which one value is read. By default 10; set it above your slowest read. */
  readTime?: number;
  /** Unix milliseconds. By default `Date.now`. */
  clock?: () => number;
  /** Told of a value that cannot be read. Keep it on the device. By default `console.warn`. */
  warn?: (message: string) => void;
}

export interface EnrolOptions extends OpenOptions {
  url: string | readonly string[];
  /** From the platform, for this user. */
  token: string;
  /** The text of the ledger's log.vkey, shipped with the app. */
  key?: string;
  /** In place of `key`, pin whatever key the service claims. */
  trustServerKey?: boolean;
  /** The text of each witness's witness.vkey. */
  witnesses?: string | readonly string[];
  /** How many witnesses must cosign each checkpoint. By default a majority. */
  quorum?: number;
  /** The most that the device gives until its owner consents: a policy as the log stores it. */
  policy?: Policy | string;
  /** The text of a helper.vkey. The device then answers only through that helper. */
  helper?: string;
  /** Tiers whose limits the device keeps, even if the service never mentions them. */
  tiers?: string | readonly string[];
  /** Allow plain http to another machine. */
  unsafeHttp?: boolean;
}

/** A report that left the device, and the service's word on it. */
export interface Sent {
  disclosure: Disclosure;
  receipt: Receipt;
}

/** A query that the device will not answer. */
export interface Declined {
  query: string;
  asked: string;
  rule: string;
  reason: string;
}

export interface Visit {
  sent: Sent[];
  /** An open device tells of each only once. */
  declined: Declined[];
  /** A query that the device accepts has yet to ask it, so `pause` is short. */
  waiting: boolean;
  /** The owner has paused the device, so it made no request. */
  paused: boolean;
  /** How long until the service wants the device back. */
  pause: number;
}
