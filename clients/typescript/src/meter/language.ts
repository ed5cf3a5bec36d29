/** Words, names, numbers and dates in one language. */

import { InputError } from "../errors.js";
import { formatTime } from "../format/units.js";
import { type Content, element, type View } from "./dom.js";
import { english, type Message, type Names, type WordKey, type Words } from "./words.js";

export const DAY = 86_400_000;

const UNITS = [
  ["day", DAY],
  ["hour", 3_600_000],
  ["minute", 60_000],
] as const;
const PLACEHOLDER = /\{(\w+)\}/;
const MOST_DECIMALS = 20;
const RIGHT_TO_LEFT = ["Adlm", "Arab", "Hebr", "Nkoo", "Rohg", "Syrc", "Thaa"];

/** Throw for words that would show wrongly, so that their author hears of it and no owner does. */
export function checkWords(words: Partial<Words>): void {
  const { locale, ...messages } = words;
  if (locale !== undefined && !isLocale(locale)) {
    throw new InputError(`words.locale is a language tag such as "de" or "pt-BR", not "${locale}"`);
  }
  for (const [key, message] of Object.entries<unknown>(messages)) {
    if (!Object.hasOwn(english, key)) {
      throw new InputError(`the meter has no word "${key}"; its export \`english\` lists them`);
    }
    if (!isMessage(message)) {
      throw new InputError(`words.${key} is text, or plural forms that include "other"`);
    }
    const original: Message = english[key as WordKey];
    const known = [...placeholders(original), ...(typeof original === "string" ? [] : ["count"])];
    const unknown = placeholders(message).find((name) => !known.includes(name));
    if (unknown !== undefined) {
      throw new InputError(`words.${key} has no {${unknown}}; it may use: ${known.join(", ")}`);
    }
  }
}

function isLocale(tag: string): boolean {
  try {
    return Intl.getCanonicalLocales(tag).length === 1;
  } catch {
    return false;
  }
}

function isMessage(message: unknown): message is Message {
  if (typeof message !== "object" || message === null) return typeof message === "string";
  return "other" in message && Object.values(message).every((form) => typeof form === "string");
}

function placeholders(message: Message): string[] {
  const text = typeof message === "string" ? message : Object.values(message).join(" ");
  return [...new Set(text.split(PLACEHOLDER).filter((_, place) => place % 2 === 1))];
}

/** A policy may call a metric "constructor", so nothing is looked up on a prototype. */
function own<Value>(table: Record<string, Value> | undefined, key: string): Value | undefined {
  return table && Object.hasOwn(table, key) ? table[key] : undefined;
}

export class Language {
  readonly locale: string;
  readonly direction: "ltr" | "rtl";
  readonly #words: Record<WordKey, Message>;
  readonly #names: Names;
  readonly #plurals: Intl.PluralRules;
  readonly #numbers: Intl.NumberFormat;
  readonly #percents: Intl.NumberFormat;
  readonly #times: Intl.DateTimeFormat;

  /** English words take the page's dates only if the page is in some kind of English. */
  constructor(words: Partial<Words>, names: Names, pageLanguage: string) {
    const isEnglish = /^en-/i.test(pageLanguage) && isLocale(pageLanguage);
    const locale = words.locale ?? (isEnglish ? pageLanguage : "en");
    const script = new Intl.Locale(locale).maximize().script ?? "";
    this.locale = locale;
    this.direction = RIGHT_TO_LEFT.includes(script) ? "rtl" : "ltr";
    this.#words = { ...english, ...words };
    this.#names = names;
    this.#plurals = new Intl.PluralRules(locale);
    this.#numbers = new Intl.NumberFormat(locale, {
      maximumFractionDigits: MOST_DECIMALS,
      useGrouping: "min2", // Or a year would be 1,990.
    });
    // Rounded down, so that neither what is left nor a chance of cover is overstated.
    this.#percents = new Intl.NumberFormat(locale, {
      style: "percent",
      maximumSignificantDigits: 2,
      roundingMode: "floor",
    });
    this.#times = new Intl.DateTimeFormat(locale, { dateStyle: "medium", timeStyle: "short" });
  }

  /** Fill in a message. A number called `count` chooses its plural form. */
  say(key: WordKey, values: Record<string, Content | number> = {}): Content {
    const message = this.#words[key];
    const category =
      typeof values.count === "number" ? this.#plurals.select(values.count) : "other";
    const form = typeof message === "string" ? message : (message[category] ?? message.other);
    return form.split(PLACEHOLDER).map((part, place) => {
      const value = place % 2 === 0 ? part : (values[part] ?? "");
      return typeof value === "number" ? this.number(value) : value;
    });
  }

  name(kind: "metrics" | "purposes" | "tiers", name: string): View {
    return isolated(own(this.#names[kind], name) ?? name);
  }

  names(kind: "metrics" | "tiers", names: string[]): Content {
    return this.list(names.map((name) => this.name(kind, name)));
  }

  category(metric: string, name: string): View {
    return isolated(own(own(this.#names.categories, metric), name) ?? name);
  }

  list(items: Content[], type: Intl.ListFormatType = "conjunction"): Content {
    return new Intl.ListFormat(this.locale, { type })
      .formatToParts(items.map((_, place) => String(place)))
      .map((part) => (part.type === "element" ? (items[Number(part.value)] ?? "") : part.value));
  }

  /** Decimal text keeps all its digits. */
  number(amount: number | string): string {
    return this.#numbers.format(amount as number | `${number}`);
  }

  percent(share: number): string {
    return this.#percents.format(Number(share.toFixed(9))); // 1 - 0.9 is a hair under 10%.
  }

  time(time: number): View {
    const date = new Date(time);
    // A service can name a time that no `Date` holds, and throwing would freeze the whole meter.
    if (Number.isNaN(date.getTime())) return isolated(formatTime(time));
    const attributes = { datetime: date.toISOString() };
    return element("time", { attributes }, this.#times.format(time));
  }

  /** A window rolls, so one day is "24 hours": nothing starts again at midnight. */
  window(window: number | null): Content {
    if (window === null) return this.say("windowEver");
    const whole = UNITS.find(([, size]) => window > size && window % size === 0);
    const [unit, size] = whole ?? ["second", 1000];
    const format = new Intl.NumberFormat(this.locale, { style: "unit", unit, unitDisplay: "long" });
    return this.say("windowRolling", { duration: format.format(window / size) });
  }
}

/** Set apart, so that a name can neither reorder the sentence nor pass for part of it. */
function isolated(name: string): View {
  return element("bdi", {}, name);
}
