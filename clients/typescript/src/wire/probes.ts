/** Checking a question against its grant, the device's own draws, and each probe's true bit. */

import { VerificationError } from "../errors.js";
import { randomBytes } from "../format/bytes.js";
import { clip } from "../format/ratio.js";
import { MILLION } from "../format/units.js";
import { type Domain, domainAt, MAX_STEPS } from "./domain.js";
import { type Cell, type Expression, MAX_BITS, type Probe, type Question } from "./questions.js";

/** Steps of a logarithm's grid in one factor of e. */
export const LOG_UNIT = 2 ** 16;

/** A uniform draw from 0 to `count` - 1. */
export type RandomBelow = (count: bigint) => bigint;

export const randomBelow: RandomBelow = (count) => {
  const fair = 2n ** 64n - (2n ** 64n % count);
  for (;;) {
    const draw = new DataView(randomBytes(8).buffer).getBigUint64(0);
    if (draw < fair) return draw % count;
  }
};

/** Throw unless every draw of the question reads only these domains, and yields `bits`. */
export function checkQuestion(question: Question, domains: Domain[], bits: number): void {
  const { cells, weights, draws } = question;
  const salts = cells.flatMap(({ whole }) => whole?.salt ?? []);
  if (new Set(salts).size < salts.length) {
    throw new VerificationError("the question would count this device twice in one cell");
  }
  if (!cells.every(isSound)) {
    throw new VerificationError("the question has a band or coordinates that its probe lacks");
  }
  if (bits > MAX_BITS) {
    throw new VerificationError(
      `a report holds 1 to ${MAX_BITS} bits, and the grant is for ${bits}`,
    );
  }
  if (weights.length > 0) {
    const isMatched = weights.length === cells.length && draws === bits;
    if (!isMatched || sum(weights) % bits || Math.max(...weights) > rows(question)) {
      throw new VerificationError(`the question's weights do not choose ${bits} distinct bits`);
    }
  } else if (cells.length !== bits || draws) {
    throw new VerificationError(
      `the question asks for ${cells.length} bits, and the grant is for ${bits}`,
    );
  }
  const highest = cells.map((cell) => drawProbe(cell, (count) => count - 1n));
  if (!highest.every((probe) => probeFits(probe, domains))) {
    throw new VerificationError("the question does not fit the metrics that were granted");
  }
}

function isSound({ probe, width, coordinates }: Cell): boolean {
  if (probe.kind !== "above") return width === 1n && coordinates === 0;
  if (coordinates && probe.expression.kind !== "value") return false;
  return probe.threshold + width - 1n <= MAX_STEPS;
}

function probeFits(probe: Probe, domains: Domain[]): boolean {
  if (probe.kind === "differ") {
    return probeFits(probe.first, domains) && probeFits(probe.second, domains);
  }
  const { expression } = probe;
  const isNumber = ({ categories, length }: Domain) => !categories && length === undefined;
  if (expression.kind === "product") {
    return expression.factors.every(
      ({ metric, low, high }) => isNumber(domainAt(domains, metric)) && low <= high,
    );
  }
  const domain = domainAt(domains, expression.metric);
  if (expression.kind === "log") {
    return isNumber(domain) && domain.firstPositive <= domain.grid.steps;
  }
  const wantsCategories = probe.kind === "equals" || probe.kind === "parity";
  return !!domain.categories === wantsCategories && expression.coordinate < (domain.length ?? 1);
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}

/** Count the rows from which a device draws one. */
export function rows({ weights, draws }: Question): number {
  return weights.length > 0 ? sum(weights) / draws : 1;
}

/** The cell of each bit in a row. Cell i fills weights[i] places of a table, column by column. */
export function cellsInRow(question: Question, row: number): Cell[] {
  if (question.weights.length === 0) return question.cells;
  const height = rows(question);
  let [filled, wanted] = [0, row];
  return question.cells.filter((_, place) => {
    filled += question.weights[place] ?? 0;
    if (wanted >= filled) return false;
    wanted += height;
    return true;
  });
}

/** Pick a coordinate, and a threshold in the cell's band. Nobody is told which. */
export function drawProbe({ probe, width, coordinates }: Cell, draw: RandomBelow): Probe {
  if (probe.kind !== "above") return probe;
  let { expression } = probe;
  if (coordinates && expression.kind === "value") {
    expression = { ...expression, coordinate: Number(draw(BigInt(coordinates))) };
  }
  return { kind: "above", expression, threshold: probe.threshold + draw(width) };
}

/** Return `bit` if `draw`, which is below two million, falls in `keep`; otherwise its coin. */
export function randomize(bit: bigint, keep: number, draw: bigint): bigint {
  return draw >> 1n < BigInt(keep) ? bit : draw & 1n;
}

/** One integer settles both whether to keep a bit and the coin, so the odds are exact. */
export function drawNoise(): bigint {
  return randomBelow(2n * BigInt(MILLION));
}

/** Say whether a number has an odd count of ones. */
export function parity(number: bigint): bigint {
  let folded = number;
  for (let shift = 32n; shift > 0n; shift >>= 1n) folded ^= folded >> shift;
  return folded & 1n;
}

/** The true bit of a checked probe. */
export function trueBit(probe: Probe, domains: Domain[], values: unknown[]): bigint {
  if (probe.kind === "differ") {
    return trueBit(probe.first, domains, values) ^ trueBit(probe.second, domains, values);
  }
  const number = evaluate(probe.expression, domains, values);
  if (probe.kind === "above") return BigInt(number > probe.threshold);
  if (probe.kind === "equals") return BigInt(number === probe.code);
  if (probe.kind === "parity") return parity(number & probe.mask);
  const { start, end, position } = probe;
  const gone = start <= end ? clip(number, start, end) - start : start - clip(number, end, start);
  return (gone >> BigInt(position)) & 1n;
}

export function evaluate(expression: Expression, domains: Domain[], values: unknown[]): bigint {
  const pointOf = (metric: number, coordinate = 0) =>
    domainAt(domains, metric).encode(values[metric], coordinate);
  if (expression.kind === "value") return pointOf(expression.metric, expression.coordinate);
  if (expression.kind === "log") {
    const domain = domainAt(domains, expression.metric);
    const past = Math.max(Number(pointOf(expression.metric) - domain.firstPositive), 0);
    const slope = domain.grid.resolution.toNumber() / domain.valueAt(domain.firstPositive);
    return roundHalfToEven(Math.log1p(past * slope) * LOG_UNIT);
  }
  let product = 1;
  for (const { metric, low, high, centre, power } of expression.factors) {
    const base = Number(clip(pointOf(metric), low, high) - centre);
    for (let times = 0; times < power; times++) product *= base;
  }
  const scaled = product / Number(1n << BigInt(expression.shift));
  return clip(roundHalfToEven(scaled), -MAX_STEPS, MAX_STEPS);
}

function roundHalfToEven(number: number): bigint {
  const nearest = Math.round(number); // Which takes a half upwards.
  return BigInt(nearest - number === 0.5 && nearest % 2 ? nearest - 1 : nearest);
}
