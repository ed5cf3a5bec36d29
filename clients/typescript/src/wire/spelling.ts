/** One value as people write it: a number, a yes or no, a label, or a word for no value. */

import { Ratio } from "../format/ratio.js";
import { codePoints } from "../format/text.js";

const MAX_DIGITS = 100;
const MAX_EXPONENT = 400;
const VAST = Ratio.parse("1e2000"); // Stands for infinity, which is clipped like any other number.

/* eslint-disable no-control-regex -- Exports pad their cells with control characters. */
// Spaces of every width, direction marks, stray byte-order marks, and NULs.
const PADDING = /[ \t-\r\0\x85\xa0\u1680\u2000-\u200f\u2028-\u202f\u205f\u2060\u3000\ufeff]/;
const SPACE = /[ \t-\r\x1c-\x1f\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]/;
/* eslint-enable no-control-regex */
const DIGIT = /\p{Nd}/u;
const NOT_ASCII = /[^\0-\x7f]/gu;

const MISSING = new Set([
  ...["", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null"],
  ...["(null)", "none", "nil", "\\n", "missing", "(blank)", "undefined", "unknown", "?", ".", ".."],
  ...["-", "--", "---", "\u2013", "\u2014", "\u2212"],
]);
// With the words that spreadsheets in other languages save for TRUE and FALSE.
const YES = ["true", "yes", "t", "y", "on", "wahr", "vrai", "verdadero", "vero"];
const NO = ["false", "no", "f", "n", "off", "falsch", "faux", "falso"];
const SYMBOLS = Object.entries({
  "-": "\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d",
  " ": "\xa0\u2007\u2008\u2009\u200a\u202f\u3000",
  "'": "\u2019\u02bc",
  "+": "\uff0b",
  ",": "\uff0c",
  ".": "\uff0e",
});

const PLAIN_NUMBER = /^[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?0*[0-9]{1,18})?$/i;
const INFINITY = /^[-+]?inf(?:inity)?$/i;
const LABEL_NUMBER = /^-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]{1,100})?$/;
const CURRENCY = "(?:[A-Z]{0,2}\\$|[\xa3-\xa5\u20a0-\u20c0\uffe1\uffe5])";
const CURRENCY_BEFORE = new RegExp(`^([-+(]? *)${CURRENCY}([^\n]*)$`);
const CURRENCY_AFTER = new RegExp(`^([^\n]*?)${CURRENCY}(\\)?)$`);

function grammar(mark: string, other: string) {
  const fraction = `(?:[${mark}][0-9]+)?`;
  const thousands = `[1-9][0-9]{0,2}([${other} '])[0-9]{3}(?:\\1[0-9]{3})*`;
  const lakhs = mark === "." ? "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}|[0-9]+\\.(?![0-9])" : "";
  const plain = `(?:[0-9]+${fraction}|[${mark}][0-9]+)(?:[eE][-+]?[0-9]+)?`;
  const pattern = new RegExp(`^(?:${plain}|(?:${thousands}${lakhs})${fraction})$`);
  return { mark, pattern, gaps: new RegExp(`[${other} ']`, "g") };
}

const GRAMMARS = [grammar(".", ","), grammar(",", ".")];

function strip(text: string, padding: RegExp): string {
  let [start, end] = [0, text.length];
  while (start < end && padding.test(text.charAt(start))) start++;
  while (start < end && padding.test(text.charAt(end - 1))) end--;
  return text.slice(start, end);
}

/** Drop the padding round a cell, and the ="..." that makes a spreadsheet keep it as text. */
export function trim(cell: string): string {
  const text = strip(cell, PADDING);
  const isQuoted = text.startsWith('="') && text.endsWith('"') && text.length > 2;
  return isQuoted ? strip(text.slice(2, -1), PADDING) : text;
}

export function isBlank(text: string): boolean {
  return strip(text, PADDING) === "";
}

/** JavaScript has no case folding. This joins the same letters: only the dotless i needs help. */
function foldCase(letter: string): string {
  return letter === "\u0131" ? letter : letter.toLowerCase().toUpperCase().toLowerCase();
}

/** Remove differences of case, width, accent composition and spacing. */
export function fold(text: string): string {
  const folded = Array.from(trim(text).normalize("NFKC"), foldCase).join("");
  return folded.split(SPACE).filter(Boolean).join(" ");
}

/** Tell whether text is a usual way to write that there is no value. */
export function meansMissing(text: string): boolean {
  return MISSING.has(fold(text));
}

/** Every script's digits come in runs of ten, from its zero. */
function asciiDigit(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  let run = 0;
  while (DIGIT.test(String.fromCodePoint(code - run))) run++;
  return run === 0 ? character : String((run - 1) % 10);
}

function asciiSymbol(character: string): string {
  return SYMBOLS.find(([, forms]) => forms.includes(character))?.[0] ?? asciiDigit(character);
}

/** Read a number as a program writes it, such as "-1.5e3" or "Infinity". */
export function plainNumber(given: string): Ratio | null {
  const text = strip(given, SPACE).replaceAll("_", "").replace(NOT_ASCII, asciiDigit);
  if (INFINITY.test(text)) return text.startsWith("-") ? new Ratio(0n).minus(VAST) : VAST;
  return PLAIN_NUMBER.test(text) ? Ratio.parse(text) : null;
}

function isTooLarge(plain: string): boolean {
  const [mantissa = "", exponent = "0"] = plain.split(/e/i);
  const [whole = "", fraction = ""] = mantissa.split(".");
  const digits = (whole + fraction).replace(/^0+(?=.)/, "").length;
  const magnitude = Number(exponent) - fraction.length + digits - 1;
  return digits > MAX_DIGITS || Math.abs(magnitude) > MAX_EXPONENT;
}

function withoutSign(text: string): [sign: string, rest: string] {
  if (text.startsWith("(") && text.endsWith(")")) return ["-", text.slice(1, -1)];
  if (/^[-+]/.test(text)) return [text.charAt(0), text.slice(1)];
  return text.endsWith("-") ? ["-", text.slice(0, -1)] : ["", text];
}

/** What trimmed text is worth under each decimal mark that can read it, or null if it is refused. */
function readings(given: string): Ratio[] | null {
  if (codePoints(given) > 2 * MAX_DIGITS) return null;
  let text = given.replace(NOT_ASCII, asciiSymbol).replace(/^'/, "");
  const priced = CURRENCY_BEFORE.exec(text) ?? CURRENCY_AFTER.exec(text);
  if (priced) {
    text = strip(priced.slice(1).join(""), / /);
    if (text === "-") return [new Ratio(0n)];
  }
  const [sign, rest] = withoutSign(text);
  const digits = strip(rest, / /);
  const plain = GRAMMARS.filter(({ pattern }) => pattern.test(digits)).map(({ mark, gaps }) =>
    digits.replace(gaps, "").replace(mark, "."),
  );
  const isReadable = plain.every((each) => PLAIN_NUMBER.test(each) && !isTooLarge(each));
  return isReadable ? plain.map((each) => Ratio.parse(sign + each)) : null;
}

/** Read a number as people write it. `1.234` is a fraction; `1,234` could be either, so is null. */
export function writtenNumber(text: string): Ratio | null {
  const found = readings(trim(text));
  if (!found) return null;
  const [first, second] = found;
  const folded = fold(text);
  if (first) return !second || first.compare(second) === 0 || !folded.includes(",") ? first : null;
  if (YES.includes(folded)) return new Ratio(1n);
  return NO.includes(folded) ? new Ratio(0n) : null;
}

function addTo(index: Map<string, Set<string>>, key: string, name: string): void {
  index.set(key, (index.get(key) ?? new Set<string>()).add(name));
}

/** Finds the categories that a label could be. Exactly one is a match. */
export class Categories {
  readonly #exact = new Map<string, string>();
  readonly #folded = new Map<string, Set<string>>();
  readonly #numbered = new Map<string, Set<string>>();

  constructor(names: readonly string[]) {
    for (const name of names) {
      this.#exact.set(name.normalize("NFC"), name);
      addTo(this.#folded, fold(name), name);
      if (LABEL_NUMBER.test(name)) addTo(this.#numbered, Ratio.parse(name).toString(), name);
    }
    this.#addSynonyms({ false: "no", true: "yes" });
    this.#addSynonyms({ no: "false", yes: "true" });
  }

  /** Programs turn yes into TRUE. Both of a pair must be listed, or NO could be Norway. */
  #addSynonyms(pair: Record<string, string>): void {
    if (!Object.keys(pair).every((word) => this.#folded.has(word))) return;
    for (const [word, synonym] of Object.entries(pair)) {
      if (!this.#folded.has(synonym)) this.#folded.set(synonym, new Set(this.#folded.get(word)));
    }
  }

  /**
   * Match whatever the case, spacing or Unicode form. A code such as 2 is also saved as 2.0, but 02
   * is another label, and 3.10 is not 3.1. Only a float, which has lost its zeros, could be either.
   */
  find(text: string, wasFloat = false): string[] {
    const number = LABEL_NUMBER.test(text) ? Ratio.parse(text) : null;
    const numbered = [...((number && this.#numbered.get(number.toString())) ?? [])];
    if (number && wasFloat && !number.isWhole) return numbered;
    const exact = this.#exact.get(text.normalize("NFC"));
    if (exact !== undefined) return [exact];
    const folded = this.#folded.get(fold(text));
    if (folded) return [...folded];
    return number?.isWhole ? numbered : [];
  }
}
