/** Checks of parsed JSON, which also give it its type; and canonical JSON (RFC 8785). */

import { VerificationError } from "../errors.js";
import { type Base64, fromBase64, toText } from "./bytes.js";
import { codePoints } from "./text.js";

export type Schema<T> = (value: unknown) => T;
export type Infer<S> = S extends Schema<infer T> ? T : never;

type Fields = Record<string, Schema<unknown>>;
type Shape<Required extends Fields, Optional extends Fields> = {
  [Key in keyof Required]: Infer<Required[Key]>;
} & { [Key in keyof Optional]?: Infer<Optional[Key]> };

const LONE_SURROGATE = /[\ud800-\udfff]/u;

export function outsideSchema(problem: string): never {
  throw new VerificationError(`outside the schema: ${problem}`);
}

export function integer(least: number, most = Number.MAX_SAFE_INTEGER): Schema<number> {
  return (value) =>
    typeof value === "number" && Number.isInteger(value) && least <= value && value <= most
      ? value
      : outsideSchema(`expected a whole number from ${least} to ${most}`);
}

export const anyText: Schema<string> = (value) =>
  typeof value === "string" && !LONE_SURROGATE.test(value) ? value : outsideSchema("expected text");

export function text(longest: number): Schema<string> {
  return (value) => {
    const found = anyText(value);
    const fits = found !== "" && found.length <= 2 * longest && codePoints(found) <= longest;
    return fits ? found : outsideSchema(`expected 1 to ${longest} characters`);
  };
}

export function matching(pattern: RegExp): Schema<string> {
  return (value) =>
    typeof value === "string" && pattern.test(value)
      ? value
      : outsideSchema(`expected text that matches ${pattern.source}`);
}

export function bytes(size?: number): Schema<Base64> {
  return (value) => {
    const found = anyText(value);
    const { length } = fromBase64(found);
    return length === (size ?? length) ? found : outsideSchema(`expected ${String(size)} bytes`);
  };
}

export function oneOf<const T>(...allowed: T[]): Schema<T> {
  return (value) =>
    allowed.includes(value as T) ? (value as T) : outsideSchema(`expected ${allowed.join(" or ")}`);
}

export function nullable<T>(schema: Schema<T>): Schema<T | null> {
  return (value) => (value === null ? null : schema(value));
}

export function list<T>(item: Schema<T>, least = 0, most = Infinity): Schema<T[]> {
  return (value) =>
    Array.isArray(value) && least <= value.length && value.length <= most
      ? value.map((each) => item(each))
      : outsideSchema("expected a list, or one of another length");
}

/** An object that may have other fields too, which are dropped. */
export function openObject<Required extends Fields, Optional extends Fields>(
  required: Required,
  optional: Optional,
): Schema<Shape<Required, Optional>> {
  return (value) => {
    if (typeof value !== "object" || value === null || Array.isArray(value)) {
      return outsideSchema("expected an object");
    }
    const given = value as Record<string, unknown>;
    const result: Record<string, unknown> = {};
    for (const [key, schema] of Object.entries({ ...required, ...optional })) {
      if (given[key] !== undefined) result[key] = schema(given[key]);
      else if (key in required) outsideSchema(`the field ${key} is missing`);
    }
    return result as Shape<Required, Optional>;
  };
}

/** An object with these fields and no other. */
export function object<Required extends Fields, Optional extends Fields>(
  required: Required,
  optional: Optional,
): Schema<Shape<Required, Optional>> {
  const known = openObject(required, optional);
  return (value) => {
    const result = known(value);
    const isClosed = Object.keys(value as object).every((key) => Object.hasOwn(result, key));
    return isClosed ? result : outsideSchema("an unknown field");
  };
}

export const count = integer(0);
export const positive = integer(1);
export const bytes32 = bytes(32);
export const bytes64 = bytes(64);
export const randomId = matching(/^[0-9a-f]{24}$/);

/** The one spelling of a value whose keys are ASCII words and whose numbers are integers. */
export function canonical(value: unknown): string {
  return JSON.stringify(value, (_, part: unknown) => {
    if (typeof part !== "object" || part === null || Array.isArray(part)) return part;
    return Object.fromEntries(
      Object.entries(part).sort(([one], [other]) => (one < other ? -1 : 1)),
    );
  });
}

export function same(first: unknown, second: unknown): boolean {
  return canonical(first) === canonical(second);
}

export function parseJson(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return outsideSchema("not JSON");
  }
}

/** Parse `data`, insisting that it is the spelling that `canonical` would give. */
export function parseCanonical<T>(data: Uint8Array, schema: Schema<T>): T {
  const json = toText(data);
  const value = schema(parseJson(json));
  if (canonical(value) !== json) {
    throw new VerificationError("not in canonical form (RFC 8785, each field spelt one way)");
  }
  return value;
}
