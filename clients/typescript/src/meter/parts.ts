/** What the sections have in common. */

import type { Limit, Scope, Status } from "../types.js";
import { type Content, element, type View } from "./dom.js";
import type { Language } from "./language.js";

/** All that the owner can do. */
export interface Actions {
  setPaused(isPaused: boolean): void;
  setAnswering(metric: string, isAnswering: boolean): void;
  /** Null is a form that holds no usable number. */
  addLimit(limit: Limit | null): void;
  removeLimit(limit: Limit): void;
  accept(code: string): void;
  /** Fold away the proposal with this code, or with null bring it back. */
  leave(code: string | null): void;
  showFrom(index: number, focus: number): void;
}

/** Where the outcome of an action is shown: beside the control that caused it. */
export type Place = "top" | "topics" | "limit" | "budgets";

/** What the element remembers between one view and the next. */
export interface Memory {
  leftProposal: string | null;
  /** The log index of the oldest answer listed, once the list must no longer drop any. */
  oldestShown: number | null;
  isLimitInvalid: boolean;
  note: { place: Place; isFailure: boolean; words: (language: Language) => Content } | null;
}

export interface Context {
  status: Status;
  language: Language;
  headingLevel: number;
  memory: Memory;
  actions: Actions;
}

/** A heading, which takes the focus if a control under it goes away. */
export function heading(level: number, className: string, content: Content): View {
  const attributes = { tabindex: -1, "data-heading": "" };
  return element(`h${level}`, { class: className, attributes }, content);
}

/** `key` is also its name for `::part`. */
export function section(context: Context, key: string, title: Content, ...body: Content[]): View {
  const head = heading(context.headingLevel + 1, "heading", title);
  return element("section", { key, attributes: { part: key } }, head, body);
}

export function button(id: string, label: Content, onclick: () => void): View {
  return element("button", { key: id, attributes: { id, type: "button" }, onclick }, label);
}

/** Without its bullets, Safari no longer calls a list a list. */
export function plainList(className: string, items: Content[]): View {
  return element("ul", { class: className, attributes: { role: "list" } }, items);
}

export function hint(content: Content): View {
  return element("p", { class: "hint" }, content);
}

export function noteAt({ memory: { note }, language }: Context, place: Place): Content {
  if (note?.place !== place) return null;
  const options = { key: "note", class: note.isFailure ? "note failure" : "note" };
  return element("p", options, note.words(language));
}

/** The device's own English, folded away, for whoever the owner shows it to. */
export function technical(language: Language, lines: string[]): View {
  const attributes = { lang: "en", dir: "ltr" };
  const items = lines.map((line) => element("li", {}, line));
  return element(
    "details",
    {},
    element("summary", {}, language.say("technical")),
    element("ul", { class: "technical", attributes }, items),
  );
}

export function scopeInWords(language: Language, scope: Scope): Content {
  switch (scope.kind) {
    case "client":
      return language.say("scopeAll");
    case "metric":
      return language.say("scopeMetric", { name: language.name("metrics", scope.name) });
    case "purpose":
      return language.say("scopePurpose", { name: language.name("purposes", scope.name) });
  }
}

const RATES = {
  private_bits: "rateAnswers",
  fractional_bits: "rateFractions",
  epsilon: "rateAllowance",
} as const;

/** Such as "2 answers in any 7 days". */
export function rateInWords(language: Language, { meter, limit, window }: Limit): Content {
  return language.say(RATES[meter], { count: limit, window: language.window(window) });
}
