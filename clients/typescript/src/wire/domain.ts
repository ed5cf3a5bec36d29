/** A metric's public grid, and how a device puts its value on it. */

import { type Grid, gridOf, numberAt } from "../budget/grids.js";
import { VerificationError } from "../errors.js";
import type { Metric } from "../format/policy.js";
import { clip, Ratio } from "../format/ratio.js";
import { codePoints } from "../format/text.js";
import { Categories, isBlank, meansMissing, plainNumber, trim, writtenNumber } from "./spelling.js";

export const MAX_STEPS = 2n ** 53n;
const MAX_CATEGORIES = 20_000;
const LONGEST_TEXT = 1000; // Longer text is not looked at, so that reading any takes little time.
const DIGITS_KEPT = 250;
const UNLISTED = 0n;
const FIRST_CATEGORY = 1n;

/** A value that is there but cannot be had. It takes the stand-in, even where absence is public. */
export const UNREADABLE = Symbol("unreadable");
/** A label that is none of a metric's categories. */
export const NO_CATEGORY = Symbol("no category");

function isShortText(raw: unknown): raw is string {
  return (
    typeof raw === "string" && raw.length <= 2 * LONGEST_TEXT && codePoints(raw) <= LONGEST_TEXT
  );
}

function isVector(raw: unknown): raw is ArrayLike<unknown> {
  return Array.isArray(raw) || (ArrayBuffer.isView(raw) && "length" in raw);
}

function numberIn(raw: unknown): Ratio | null {
  if (typeof raw === "boolean" || typeof raw === "bigint") return new Ratio(BigInt(raw));
  // Through its text, so that 0.1 means one tenth.
  if (typeof raw === "number") return plainNumber(String(raw));
  return isShortText(raw) ? (plainNumber(raw) ?? writtenNumber(raw)) : null;
}

function labelIn(raw: unknown): string | null {
  if (typeof raw === "boolean" || typeof raw === "bigint") return String(raw);
  if (Number.isFinite(raw)) return Ratio.parse(String(raw)).toString();
  return isShortText(raw) ? trim(raw) : null;
}

function gridFor(metric: Metric): Grid {
  const count = metric.categories?.length;
  const grid =
    count === undefined
      ? gridOf(metric)
      : { low: new Ratio(0n), resolution: new Ratio(1n), steps: BigInt(count) };
  if (!grid?.steps || grid.steps > MAX_STEPS || (count ?? 0) > MAX_CATEGORIES) {
    throw new VerificationError(`the policy gives ${metric.name} no usable range or categories`);
  }
  return grid;
}

/** The whole numbers 0 to `steps`, each of which stands for a number or a category. */
export class Domain {
  readonly name: string;
  readonly grid: Grid;
  readonly categories: string[] | undefined;
  /** Set if the value is a vector. */
  readonly length: number | undefined;
  /** The lowest point above zero; past `steps` if there is none. */
  readonly firstPositive: bigint;
  readonly #labels: Categories;
  readonly #codes: Map<string, bigint>;
  readonly #standIn: bigint;

  // Nothing waits for its first use, when the time that it takes would show that there is a value.
  constructor(metric: Metric) {
    const names = metric.categories ?? [];
    this.name = metric.name;
    this.grid = gridFor(metric);
    this.categories = metric.categories;
    this.length = metric.categories ? undefined : metric.length;
    this.#labels = new Categories(names);
    this.#codes = new Map(names.map((name, place) => [name, FIRST_CATEGORY + BigInt(place)]));
    this.#standIn = this.#read(metric.missing) ?? (metric.categories ? FIRST_CATEGORY : 0n);
    const nearZero = this.#place(new Ratio(0n));
    this.firstPositive = this.valueAt(nearZero) > 0 ? nearZero : nearZero + 1n;
  }

  /** The number that a point stands for, as the nearest double. */
  valueAt(point: bigint): number {
    return numberAt(this.grid, point).toNumber();
  }

  /**
   * Return the nearest point in range, of a value or of one of its coordinates. Whatever cannot be
   * read takes the stand-in. This never throws: an error would tell the server about the value.
   */
  encode(raw: unknown, coordinate = 0): bigint {
    try {
      if (this.length === undefined) return this.#read(raw) ?? this.#standIn;
      return this.#read(isVector(raw) ? raw[coordinate] : null) ?? this.#standIn;
    } catch {
      return this.#standIn;
    }
  }

  /** Say whether there is no value: a null, NaN, or a word such as n/a that is no category. */
  isAbsent(raw: unknown): boolean {
    if (isShortText(raw)) return meansMissing(raw) && this.#labels.find(raw).length === 0;
    return raw === null || raw === undefined || Number.isNaN(raw);
  }

  /**
   * Say whether `raw` is absent only because no category spells it. Where absence is public that
   * must not count, or a service that took "unknown" off the list would see who had that label.
   */
  couldBeALabel(raw: unknown): boolean {
    return !!this.categories && typeof raw === "string" && this.isAbsent(raw) && !isBlank(raw);
  }

  isUnlisted(raw: unknown): boolean {
    return !!this.categories && this.encode(raw) === UNLISTED;
  }

  /** Say whether a value is of this domain's kind. A vector's items are not read. */
  canRead(raw: unknown): boolean {
    if (this.length === undefined) return this.#read(raw) !== null;
    return isVector(raw) && raw.length === this.length;
  }

  #read(raw: unknown): bigint | null {
    if (this.categories) return this.#category(raw);
    const number = numberIn(raw);
    return number && this.#place(number);
  }

  #category(raw: unknown): bigint | null {
    if (raw === NO_CATEGORY) return UNLISTED;
    const code = isShortText(raw) ? this.#codes.get(raw) : undefined;
    if (code !== undefined) return code;
    const text = labelIn(raw);
    if (text === null) return null;
    const [name, ...others] = this.#labels.find(text, typeof raw === "number");
    if (name === undefined) return meansMissing(text) ? null : UNLISTED;
    return others.length === 0 ? (this.#codes.get(name) ?? UNLISTED) : UNLISTED;
  }

  #place(number: Ratio): bigint {
    const { low, resolution, steps } = this.grid;
    const distance = number.minus(low).significant(DIGITS_KEPT);
    return clip(distance.over(resolution).significant(DIGITS_KEPT).round(), 0n, steps);
  }
}

/** The domain of the metric that a question names by its place. */
export function domainAt(domains: readonly Domain[], metric: number): Domain {
  const domain = domains[metric];
  if (domain) return domain;
  throw new VerificationError("the question does not fit the metrics that were granted");
}
