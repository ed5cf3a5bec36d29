/** Costs, questions and budgets for a device's owner: as data, and from that in English. */

import type { Cost } from "../budget/cost.js";
import { numberAt } from "../budget/grids.js";
import type { Rule } from "../format/policy.js";
import { Ratio } from "../format/ratio.js";
import { grouped } from "../format/text.js";
import { formatAmount, formatWindow } from "../format/units.js";
import type { Amount, Asked, AskedAbove, Subject, SubjectFactor } from "../types.js";
import { type Domain, domainAt } from "./domain.js";
import { LOG_UNIT, parity } from "./probes.js";
import type { Above, Cell, Expression, Factor } from "./questions.js";

const MOST_SENTENCES = 8;
const MOST_CATEGORIES = 12;
const LARGEST_EXPONENT = 400; // Past every range, and still within a double.
const [LOG_DIGITS, PRODUCT_DIGITS] = [6, 12];

/** Say what one disclosure gives away, such as "1 bit of age, without noise". */
export function describeCost({ bits, metrics, purpose, noise, mechanism }: Cost): string {
  const size = bits === 1 ? "1 bit" : `${bits} bits`;
  const about = metrics.join(" and ") + (purpose ? ` for ${purpose}` : "");
  if (mechanism) {
    const { name, epsilon } = mechanism;
    const how = epsilon ? `with epsilon ${formatAmount(epsilon)} for the whole` : "without noise";
    return `A release of ${size} computed from ${about}, which the platform declared as ${name}, ${how}`;
  }
  if (noise.epsilon === null) return `${size} of ${about}, without noise`;
  return (
    `${size} of ${about}, true ${formatAmount(100 * noise.keep)}% of the time and otherwise ` +
    `a coin toss (epsilon ${formatAmount(noise.epsilon)} a bit)`
  );
}

/** Put a budget in words, such as "private bits of age, in any 30d". */
export function describeRule({ scope, tier, window, meter }: Rule): string {
  let about = tier === null ? "in all" : `in all, in the tier ${tier}`;
  if (scope.kind === "metric") about = `of ${scope.name}`;
  if (scope.kind === "purpose") about = `for ${scope.name}`;
  const span = window === null ? "ever" : `in any ${formatWindow(window)}`;
  return `${meter.replace("_", " ")} ${about}, ${span}`;
}

/** Say what a checked cell asks, in its metrics' own units. */
export function askedBy({ probe, width, coordinates }: Cell, domains: Domain[]): Asked {
  if (probe.kind === "differ") {
    const [first, second] = [askedAbove(probe.first, domains), askedAbove(probe.second, domains)];
    return { kind: "differ", first, second };
  }
  const amount = (number: bigint) => amountOf(probe.expression, number, domains);
  if (probe.kind === "above") {
    const asked = askedAbove(probe, domains);
    const { subject, threshold: low } = asked;
    if (coordinates && subject.kind === "value") subject.item = "random";
    if (width === 1n) return asked;
    return { kind: "above_drawn", subject, low, high: amount(probe.threshold + width - 1n) };
  }
  if (probe.kind === "bit") {
    const [subject, worth] = [subjectOf(probe.expression, domains), 2 ** probe.position];
    return { kind: "digit", subject, start: amount(probe.start), end: amount(probe.end), worth };
  }
  const { name, categories = [] } = domainAt(domains, probe.expression.metric);
  const isChosen = (code: bigint) =>
    probe.kind === "equals" ? code === probe.code : parity(code & probe.mask) === 1n;
  const chosen = [null, ...categories].filter((_, code) => isChosen(BigInt(code)));
  return { kind: "category", metric: name, categories: chosen };
}

function askedAbove({ expression, threshold }: Above, domains: Domain[]): AskedAbove {
  // A logarithm keeps the order, so this is a question about the value itself.
  const ordered: Expression =
    expression.kind === "log" ? { ...expression, kind: "value", coordinate: 0 } : expression;
  const subject = subjectOf(ordered, domains);
  return { kind: "above", subject, threshold: amountOf(expression, threshold, domains) };
}

function subjectOf(expression: Expression, domains: Domain[]): Subject {
  if (expression.kind === "product") {
    return { kind: "product", factors: expression.factors.map((each) => factorOf(each, domains)) };
  }
  const { name, length } = domainAt(domains, expression.metric);
  if (expression.kind === "log") return { kind: "logarithm", metric: name };
  return { kind: "value", metric: name, item: length ? expression.coordinate + 1 : null };
}

function factorOf({ metric, low, high, centre, power }: Factor, domains: Domain[]): SubjectFactor {
  const { name, grid } = domainAt(domains, metric);
  const text = (point: bigint) => numberAt(grid, point).toString();
  const within = low > 0n || high < grid.steps ? { low: text(low), high: text(high) } : null;
  return { metric: name, within, centre: text(centre), power };
}

function amountOf(expression: Expression, number: bigint, domains: Domain[]): Amount {
  if (expression.kind === "product") {
    let amount = new Ratio(number << BigInt(expression.shift));
    for (const { metric, power } of expression.factors) {
      const { resolution } = domainAt(domains, metric).grid;
      for (let times = 0; times < power; times++) amount = amount.times(resolution);
    }
    return { text: rounded(amount.toNumber(), PRODUCT_DIGITS), isRounded: expression.shift > 0 };
  }
  const domain = domainAt(domains, expression.metric);
  if (expression.kind === "value") {
    return { text: numberAt(domain.grid, number).toString(), isRounded: false };
  }
  const growth = Math.exp(Math.min(Number(number) / LOG_UNIT, LARGEST_EXPONENT));
  return {
    text: rounded(domain.valueAt(domain.firstPositive) * growth, LOG_DIGITS),
    isRounded: true,
  };
}

/** Write a double as C's %g does. */
function rounded(double: number, digits: number): string {
  if (!Number.isFinite(double)) return double < 0 ? "-inf" : "inf";
  const number = Ratio.parse(double.toPrecision(100)).significant(digits);
  const power = number.magnitude();
  if (power >= -4 && power < digits) return number.toString();
  const exponent = (power < 0 ? "-" : "+") + String(Math.abs(power)).padStart(2, "0");
  return `${number.shifted(-power).toString()}e${exponent}`;
}

/** Put a question in words, such as "Is age above 34?". */
export function describeQuestion(asked: Asked[], draws: number): string {
  const sentences = asked.slice(0, MOST_SENTENCES).map(sentence);
  const more = asked.length - MOST_SENTENCES;
  if (more > 0) sentences.push(`And ${more} more like these.`);
  if (draws) sentences.unshift(`The device picked ${draws} of these at random:`);
  return sentences.join(" ");
}

function sentence(asked: Asked): string {
  switch (asked.kind) {
    case "above":
      return `Is ${aboveWords(asked)}?`;
    case "differ":
      return `Is exactly one of these true: ${aboveWords(asked.first)}; ${aboveWords(asked.second)}?`;
    case "above_drawn":
      return (
        `Is ${subjectWords(asked.subject)} above a number from ${amountWords(asked.low)} to ` +
        `${amountWords(asked.high)}, which the device drew in secret?`
      );
    case "digit":
      return (
        `Counting steps from ${amountWords(asked.start)} towards ${amountWords(asked.end)}, is ` +
        `the binary digit worth ${grouped(BigInt(asked.worth))} set in ${subjectWords(asked.subject)}?`
      );
    case "category":
      return `Is ${asked.metric} ${categoryWords(asked.categories)}?`;
  }
}

function categoryWords(categories: (string | null)[]): string {
  const names = categories.slice(0, MOST_CATEGORIES).map((name) => name ?? "something unlisted");
  const shown = names.join(", ") || "(none)";
  const more = categories.length - MOST_CATEGORIES;
  if (names.length === 1) return shown;
  return more > 0 ? `one of ${shown} and ${grouped(more)} more` : `one of ${shown}`;
}

function aboveWords({ subject, threshold }: AskedAbove): string {
  return `${subjectWords(subject)} above ${amountWords(threshold)}`;
}

function amountWords({ text, isRounded }: Amount): string {
  return isRounded ? `about ${text}` : text;
}

function subjectWords(subject: Subject): string {
  if (subject.kind === "product") return subject.factors.map(factorWords).join(" x ");
  if (subject.kind === "logarithm") return `the logarithm of ${subject.metric}`;
  if (subject.item === "random") return `a randomly drawn item of ${subject.metric}`;
  return subject.item === null ? subject.metric : `item ${subject.item} of ${subject.metric}`;
}

function factorWords({ metric, within, centre, power }: SubjectFactor): string {
  const held = within ? ` held within ${within.low} to ${within.high}` : "";
  const less = centre.startsWith("-") ? `+ ${centre.slice(1)}` : `- ${centre}`;
  return `(${metric}${held} ${less})${power > 1 ? `^${power}` : ""}`;
}
