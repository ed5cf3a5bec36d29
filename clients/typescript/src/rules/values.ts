/**
 * Reading a device's values so that the service can tell nothing from how it went.
 *
 * No read throws, and each is padded to a fixed time. A bad value is replaced by the metric's
 * stand-in, with a warning that stays on the device.
 */

import { InputError } from "../errors.js";
import type { Metric } from "../format/policy.js";
import { SECOND } from "../format/units.js";
import type { Values } from "../options.js";
import { Domain, NO_CATEGORY, UNREADABLE } from "../wire/domain.js";
import { orLie } from "../wire/trust.js";

const READ_TIME = 10;
const MAX_READ_TIME = 30 * SECOND; // The 16 metrics of a round must be read within ten minutes.
const ANSWER_TIME = 10; // For rounding the values and encrypting their bits.

type Reading = [value: unknown, problem?: string];

/** Resolves after the time has passed, or as soon as `signal` aborts. */
export function sleep(milliseconds: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, signal?.aborted ? 0 : Math.max(milliseconds, 0));
    signal?.addEventListener("abort", wake);
  });
}

/** Do some work in a whole number of steps of time, and say whether it needed more than one. */
async function padded<T>(step: number, work: () => Promise<T>) {
  const started = performance.now();
  // Set first, since a timer for the time that is left would be rounded, and so show the rest.
  const firstStep = sleep(step);
  const result = await work();
  const steps = Math.ceil((performance.now() - started) / step);
  await firstStep;
  if (steps > 1) await sleep(started + steps * step - performance.now());
  return { result, overran: steps > 1 };
}

/** One device's way to its values. */
export class ValueReader {
  readonly #readTime: number;
  readonly #problems = new Map<string, string | undefined>();
  readonly #slow = new Set<string>();
  readonly #thisVisit = new Map<string, unknown>();
  readonly #warnings: string[] = [];
  #source: Values = {};

  constructor(readTime = READ_TIME) {
    if (!(readTime > 0 && readTime <= MAX_READ_TIME)) {
      throw new InputError(`readTime must be above 0 and at most ${MAX_READ_TIME} milliseconds`);
    }
    this.#readTime = readTime;
  }

  /** Take values afresh for one visit. */
  begin(values: Values): void {
    if (Object(values) !== values || Array.isArray(values) || values instanceof Promise) {
      throw new InputError("values are an object like { age: 34 }, a Map, or a function of a name");
    }
    this.#source = values;
  }

  /** Let go of the values. Returns the warnings, which waited because telling them takes time. */
  end(): string[] {
    this.#source = {};
    this.#thisVisit.clear();
    return this.#warnings.splice(0);
  }

  /** Return a metric's value, which is null if it is absent. A visit reads each once. */
  async read(metric: Metric): Promise<unknown> {
    const { name } = metric;
    if (this.#thisVisit.has(name)) return this.#thisVisit.get(name);
    const domain = orLie(() => new Domain(metric));
    if (!(domain instanceof Domain)) return UNREADABLE;
    const { result, overran } = await padded(this.#readTime, () => this.#fetch(metric, domain));
    const [value, problem] = result;
    if (problem && problem !== this.#problems.get(name)) {
      this.#warnings.push(`${problem}. The policy's stand-in is used for what cannot be read.`);
    }
    if (overran && !this.#slow.has(name)) {
      this.#slow.add(name);
      this.#warnings.push(
        `reading ${name} took over ${this.#readTime} ms, which the service can time; raise readTime`,
      );
    }
    this.#problems.set(name, problem);
    this.#thisVisit.set(name, value);
    return value;
  }

  /** Do work that touches values, in a time that owes nothing to them. */
  async inFixedTime<T>(work: () => Promise<T>): Promise<T> {
    return (await padded(ANSWER_TIME, work)).result;
  }

  async #fetch({ name, skip_missing }: Metric, domain: Domain): Promise<Reading> {
    try {
      const value: unknown = await lookUp(this.#source, name);
      if (skip_missing && domain.couldBeALabel(value)) {
        return [NO_CATEGORY, `${name} is text, so it counts in no category; give null`];
      }
      if (domain.isAbsent(value)) return [null];
      if (domain.isUnlisted(value)) {
        return [value, `the label of ${name} is not listed, so it counts in no category`];
      }
      if (domain.canRead(value)) return [value];
      return [value, `the value of ${name} is not of the kind that the policy has`];
    } catch {
      return [UNREADABLE, `reading ${name} threw an error`]; // Its message may hold the value.
    }
  }
}

function lookUp(source: Values, name: string): unknown {
  if (typeof source === "function") return (source as (metric: string) => unknown)(name);
  if (source instanceof Map) return source.get(name);
  // A service names the metrics, and must not reach "constructor" by naming one so.
  const isInherited = name in Object.prototype && !Object.hasOwn(source, name);
  return isInherited ? null : Reflect.get(source, name);
}
