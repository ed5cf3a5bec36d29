/**
 * The closed set of questions that a device answers, and their one spelling. A question is data,
 * never code: ["q1",[["above",["value",0,0],34]],[],0] asks "is it above 34?".
 */

import { VerificationError } from "../errors.js";
import { type Base64, toText } from "../format/bytes.js";
import * as is from "../format/schema.js";
import { MAX_STEPS } from "./domain.js";

export const MAX_BITS = 64;
const MAX_PROBES = 512;
const MAX_POWER = 8;
const MAX_SHIFT = 1000;
const MAX_POSITION = 54;
const MAX_WEIGHT = 2 ** 40;
const SALT_BYTES = 16;
const MAX_QUESTION_BYTES = 65_536;

export interface Value {
  kind: "value";
  metric: number;
  coordinate: number;
}

/** (x - centre) ^ power, after x is clipped to low..high. */
export interface Factor {
  metric: number;
  low: bigint;
  high: bigint;
  centre: bigint;
  power: number;
}

/** Turns a device's grid points into one whole number. */
export type Expression =
  Value | { kind: "log"; metric: number } | { kind: "product"; factors: Factor[]; shift: number };

export interface Above {
  kind: "above";
  expression: Expression;
  threshold: bigint;
}

/** Turns an expression into one bit. */
export type Probe =
  | Above
  | { kind: "bit"; expression: Expression; start: bigint; end: bigint; position: number }
  | { kind: "equals"; expression: Value; code: bigint }
  | { kind: "parity"; expression: Value; mask: bigint }
  | { kind: "differ"; first: Above; second: Above };

/** A probe whose threshold the device raises by its own draw below `width`. */
export interface Cell {
  probe: Probe;
  width: bigint;
  /** If above 0, the device also draws the coordinate, from this many. */
  coordinates: number;
  /** Under a helper, what all who are counted together share, and the cell as it was spelt. */
  whole?: { salt: Base64; spelling: string };
}

/** One bit for each cell; or, with weights, for `draws` cells that the device picks. */
export interface Question {
  cells: Cell[];
  weights: number[];
  draws: number;
}

const refuse = () => is.outsideSchema("not a part of a question");

function tuple<const Parts extends is.Schema<unknown>[]>(value: unknown, ...parts: Parts) {
  if (!Array.isArray(value) || value.length !== parts.length) return refuse();
  return parts.map((part, place) => part(value[place])) as {
    [Place in keyof Parts]: is.Infer<Parts[Place]>;
  };
}

function between(least: bigint, most: bigint): is.Schema<bigint> {
  return (value) =>
    typeof value === "bigint" && least <= value && value <= most ? value : refuse();
}

function small(least: number, most: number): is.Schema<number> {
  return (value) => Number(between(BigInt(least), BigInt(most))(value));
}

const point = between(0n, MAX_STEPS);
const whole = between(-MAX_STEPS, MAX_STEPS);
const place = small(0, Number(MAX_STEPS));
const tagOf = (value: unknown): unknown => (Array.isArray(value) ? value[0] : null);

function plainValue(value: unknown): Value {
  const [kind, metric, coordinate] = tuple(value, is.oneOf("value"), place, place);
  return { kind, metric, coordinate };
}

function factor(value: unknown): Factor {
  const parts = tuple(value, place, point, point, point, small(1, MAX_POWER));
  const [metric, low, high, centre, power] = parts;
  return { metric, low, high, centre, power };
}

function expression(value: unknown): Expression {
  const kind = tagOf(value);
  if (kind === "log") return { kind, metric: tuple(value, is.anyText, place)[1] };
  if (kind !== "product") return plainValue(value);
  const [, factors, shift] = tuple(value, is.anyText, is.list(factor, 1, 2), small(0, MAX_SHIFT));
  return { kind, factors, shift };
}

function above(value: unknown): Above {
  const [kind, subject, threshold] = tuple(value, is.oneOf("above"), expression, whole);
  return { kind, expression: subject, threshold };
}

function probe(value: unknown): Probe {
  const kind = tagOf(value);
  if (kind === "bit") {
    const parts = tuple(value, is.anyText, expression, whole, whole, small(0, MAX_POSITION));
    const [, subject, start, end, position] = parts;
    return { kind, expression: subject, start, end, position };
  }
  if (kind === "equals" || kind === "parity") {
    const [, subject, number] = tuple(value, is.anyText, plainValue, point);
    if (kind === "equals") return { kind, expression: subject, code: number };
    return { kind, expression: subject, mask: number };
  }
  if (kind !== "differ") return above(value);
  const [, first, second] = tuple(value, is.anyText, above, above);
  return { kind, first, second };
}

function singleProbe(value: unknown): Cell {
  return { probe: probe(value), width: 1n, coordinates: 0 };
}

function wholeCell(value: unknown): Cell {
  const parts = tuple(value, is.bytes(SALT_BYTES), probe, between(1n, 2n * MAX_STEPS), place);
  const [salt, own, width, coordinates] = parts;
  return { probe: own, width, coordinates, whole: { salt, spelling: spell(value) } };
}

function spell(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(spell).join()}]`;
  return typeof value === "bigint" ? String(value) : JSON.stringify(value);
}

/** Read nested lists of words and integers. `JSON.parse` would round the integers past 2^53. */
function parseLists(text: string): unknown {
  const outermost: unknown[] = [];
  const enclosing: unknown[][] = [];
  let open = outermost;
  for (const [token] of text.matchAll(/[[\]]|"[^"]*"|-?[0-9]{1,20}/g)) {
    if (token === "[") {
      enclosing.push(open);
      open.push((open = []));
    } else if (token === "]") {
      open = enclosing.pop() ?? refuse();
    } else {
      open.push(token.startsWith('"') ? token.slice(1, -1) : BigInt(token));
    }
  }
  return outermost[0];
}

/** Read a question for one server (q1) or for two (q2). */
export function parseQuestion(data: Uint8Array, version: "q1" | "q2"): Question {
  if (data.length > MAX_QUESTION_BYTES) {
    throw new VerificationError(`a question of ${data.length} bytes is over the limit`);
  }
  const text = toText(data);
  let lists, cells, weights, draws;
  try {
    lists = parseLists(text);
    [, cells, weights, draws] = tuple(
      lists,
      is.oneOf(version),
      is.list(version === "q1" ? singleProbe : wholeCell, 1, MAX_PROBES),
      is.list(small(1, MAX_WEIGHT), 0, MAX_PROBES),
      small(0, MAX_BITS),
    );
  } catch {
    throw new VerificationError("the question is not one that this version answers");
  }
  if (spell(lists) !== text) {
    throw new VerificationError("the question is not in its canonical form");
  }
  return { cells, weights, draws };
}
