/** The device that an app holds. */

import {
  BitmeterError,
  DeviceReplacedError,
  ErasedError,
  InputError,
  ServiceError,
} from "./errors.js";
import type { Policy } from "./format/policy.js";
import { sortedSet } from "./format/text.js";
import { formatTime, SECOND } from "./format/units.js";
import type { EnrolOptions, OpenOptions, Values, Visit } from "./options.js";
import { Connection, jittered } from "./remote/connection.js";
import { enrol, readPolicy } from "./remote/enrolling.js";
import { Link } from "./remote/link.js";
import { Visitor } from "./remote/visitor.js";
import { consent } from "./rules/following.js";
import type { State } from "./rules/state.js";
import { ruleOfLimit, statusOf } from "./rules/status.js";
import { sleep, ValueReader } from "./rules/values.js";
import { indexedDbStorage } from "./storage/indexed-db.js";
import type { DeviceStorage } from "./storage/interface.js";
import { Store } from "./storage/store.js";
import type { Comparison, Limit, OwnerControls, Status } from "./types.js";

const PAUSE_AFTER_TROUBLE = 30 * SECOND;
const FORBIDDEN = 403;

function clockOf({ clock = Date.now }: OpenOptions): () => number {
  return () => Math.floor(clock());
}

/** An enrolled device. Several tabs or processes may have the same one open. */
export class Device extends EventTarget implements OwnerControls {
  readonly #store: Store;
  readonly #link: Link;
  readonly #reader: ValueReader;
  readonly #visitor: Visitor;
  readonly #clock: () => number;
  readonly #warn: (message: string) => void;
  readonly #stopWatching: (() => void) | undefined;
  #lastTurn: Promise<unknown> = Promise.resolve();

  private constructor(storage: DeviceStorage, state: State, options: OpenOptions) {
    super();
    const changed = () => this.dispatchEvent(new Event("change"));
    const connection = new Connection(
      options.url ?? state.urls,
      state.unsafeHttp,
      options.patience,
    );
    this.#clock = clockOf(options);
    this.#warn = options.warn ?? console.warn.bind(console, "bitmeter:");
    this.#store = new Store(storage, changed);
    this.#link = new Link(connection, this.#store, this.#clock);
    this.#reader = new ValueReader(options.readTime);
    this.#visitor = new Visitor(this.#link, this.#store, this.#reader, this.#clock);
    this.#stopWatching = storage.watch?.(changed);
  }

  /** Make a device. Enrolling in the same storage again keeps its key, meter, policy and tiers. */
  static async enrol(options: EnrolOptions): Promise<Device> {
    const { storage = indexedDbStorage() } = options;
    const tookOver = await enrol(new Store(storage), options, clockOf(options));
    const device = await Device.open({ ...options, storage });
    if (tookOver !== null) {
      device.#warn(
        `this device took another's place at ${formatTime(tookOver)}, and that one can no longer ` +
          "answer. A client has one device at a time; to use both, ask the platform for a " +
          "separate client for each",
      );
    }
    return device;
  }

  /** Open a device that was enrolled before. Rejects with `NotEnrolledError` if there is none. */
  static async open(options: OpenOptions = {}): Promise<Device> {
    const { storage = indexedDbStorage() } = options;
    return new Device(storage, await new Store(storage).load(), options);
  }

  /** Stop listening for what other tabs and processes change. */
  close(): void {
    this.#stopWatching?.();
  }

  /**
   * Answer all that is open, in three requests at most. Come back after the visit's `pause`.
   *
   * A service that lies gets nothing, and the visit rejects with `VerificationError`. No value
   * makes it reject.
   */
  visit(values: Values): Promise<Visit> {
    return this.#withValues(values, () => this.#visitor.visit());
  }

  /** Like `visit` for a device that stays online: one grant at a time, and a short pause. */
  poll(values: Values): Promise<Visit> {
    return this.#withValues(values, () => this.#visitor.poll());
  }

  /**
   * Poll until no query that this device accepts is left, or for `timeout` milliseconds. With
   * `wait`, stay that long for a first query to come.
   */
  async answer(values: Values, { wait = 0, timeout = Infinity } = {}): Promise<Visit> {
    const started = performance.now();
    const { sent, declined }: Pick<Visit, "sent" | "declined"> = { sent: [], declined: [] };
    for (;;) {
      const visit = await this.poll(values);
      sent.push(...visit.sent);
      declined.push(...visit.declined);
      const isExpecting = sent.length + declined.length === 0 && !visit.paused;
      const stay = visit.waiting ? timeout : Math.min(timeout, isExpecting ? wait : 0);
      const left = started + stay - performance.now();
      if (left <= 0) return { ...visit, sent, declined };
      await sleep(Math.min(visit.pause, left));
    }
  }

  /**
   * Poll until `signal` aborts, telling of each visit, and of each outage or lie ridden out. It
   * rejects once the device is revoked, replaced or erased.
   */
  async follow(
    values: Values,
    tell: (news: Visit | BitmeterError) => void,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<void> {
    while (!signal?.aborted) {
      const news = await this.poll(values).catch((error: unknown) => {
        if (isWorthRidingOut(error)) return error;
        throw error;
      });
      tell(news);
      await sleep(news instanceof Error ? jittered(PAUSE_AFTER_TROUBLE) : news.pause, signal);
    }
  }

  /** The platform's policy that this device follows, as the log stores it. */
  async policy(): Promise<Policy> {
    return (await this.#store.load()).policy;
  }

  async status(): Promise<Status> {
    return statusOf(await this.#store.load(), this.#clock());
  }

  async pause(): Promise<void> {
    await this.#store.edit((state) => (state.paused = true));
  }

  async resume(): Promise<void> {
    await this.#store.edit((state) => (state.paused = false));
  }

  async optOut(metric: string): Promise<void> {
    await this.#store.edit((state) => {
      requireListed(metric, state, state.optedOut);
      state.optedOut = sortedSet([...state.optedOut, metric]);
    });
  }

  async optIn(metric: string): Promise<void> {
    await this.#store.edit((state) => {
      requireListed(metric, state, state.optedOut);
      state.optedOut = state.optedOut.filter((name) => name !== metric);
    });
  }

  async tighten(limits: readonly Limit[]): Promise<void> {
    const rules = limits.map(ruleOfLimit);
    await this.#store.edit((state) => {
      // A limit may outlast its metric.
      const limited = state.ownerRules.flatMap(({ scope }) => ("name" in scope ? scope.name : []));
      for (const { metric } of limits)
        if (metric !== undefined) requireListed(metric, state, limited);
      state.ownerRules = rules;
    });
  }

  /** Keep a whole policy of the owner's as well as the platform's, or with null drop it. */
  async setOwnerPolicy(policy: Policy | string | null): Promise<void> {
    const ownerPolicy = policy === null ? null : readPolicy(policy);
    await this.#store.edit((state) => (state.ownerPolicy = ownerPolicy));
  }

  async consent(code: string): Promise<void> {
    await this.#store.edit((state) => {
      consent(state, code);
    });
  }

  compare(): Promise<Comparison> {
    return this.#link.compare();
  }

  async erase({ force = false } = {}): Promise<void> {
    try {
      if (!force) await this.#link.requireRevoked(await this.#store.load());
    } catch (error) {
      if (!(error instanceof ErasedError)) throw error;
    }
    await this.#store.erase();
  }

  /** One visit at a time. The owner's controls do not wait for it. */
  #withValues(values: Values, talk: () => Promise<Visit>): Promise<Visit> {
    const turn = this.#lastTurn.then(async () => {
      this.#reader.begin(values);
      try {
        return await talk();
      } finally {
        for (const warning of this.#reader.end()) this.#tell(warning);
      }
    });
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }

  /** A warning shows that there is a value, so its failing must not stop the device. */
  #tell(warning: string): void {
    try {
      this.#warn(warning);
    } catch {
      // There is nowhere left to say so.
    }
  }
}

function isWorthRidingOut(error: unknown): error is BitmeterError {
  if (error instanceof DeviceReplacedError) return false;
  if (error instanceof ServiceError) return error.status !== FORBIDDEN; // Revoked, for good.
  return error instanceof BitmeterError && !(error instanceof InputError);
}

function requireListed(metric: string, { policy }: State, others: string[]): void {
  const names = policy.metrics.map(({ name }) => name);
  if (!names.includes(metric) && !others.includes(metric)) {
    throw new InputError(`there is no metric ${metric}; the policy has ${names.join(", ")}`);
  }
}
