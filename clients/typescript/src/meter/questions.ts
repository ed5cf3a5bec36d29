/** One yes-or-no question, in the owner's language. */

import type { Amount, Asked, Subject, SubjectFactor } from "../types.js";
import { type Content, element } from "./dom.js";
import type { Language } from "./language.js";

const MOST_CATEGORIES = 8;

export function questionInWords(language: Language, asked: Asked): Content {
  const amount = ({ text, isRounded }: Amount): Content => {
    const number = language.number(text);
    return isRounded ? language.say("roughly", { amount: number }) : number;
  };
  switch (asked.kind) {
    case "above":
      return language.say("above", {
        subject: subjectInWords(language, ordered(asked.subject)),
        amount: amount(asked.threshold),
      });
    case "above_drawn":
      return language.say("aboveDrawn", {
        subject: subjectInWords(language, ordered(asked.subject)),
        low: amount(asked.low),
        high: amount(asked.high),
      });
    case "digit":
      // The digit worth 8 is set just when the number of whole eights is odd.
      return language.say(asked.worth === 1 ? "oddSteps" : "oddStrides", {
        subject: subjectInWords(language, asked.subject),
        start: amount(asked.start),
        end: amount(asked.end),
        count: asked.worth,
      });
    case "category":
      return categoryInWords(language, asked.metric, asked.categories);
    case "differ":
      return language.say("differ", {
        first: questionInWords(language, asked.first),
        second: questionInWords(language, asked.second),
      });
  }
}

/** A logarithm keeps order, and its thresholds come in the metric's own units. */
function ordered(subject: Subject): Subject {
  return subject.kind === "logarithm"
    ? { kind: "value", metric: subject.metric, item: null }
    : subject;
}

function subjectInWords(language: Language, subject: Subject): Content {
  if (subject.kind === "product") {
    const formula = subject.factors.map((factor, place) => [
      place > 0 && " × ",
      factorInWords(language, factor),
    ]);
    return language.say("product", { formula });
  }
  const name = language.name("metrics", subject.metric);
  if (subject.kind === "logarithm") return language.say("logarithm", { name });
  if (subject.item === null) return name;
  if (subject.item === "random") return language.say("randomItem", { name });
  return language.say("item", { name, number: subject.item });
}

function factorInWords(language: Language, factor: SubjectFactor): Content {
  const { within, centre, power } = factor;
  let name: Content = language.name("metrics", factor.metric);
  if (within) {
    const [low, high] = [language.number(within.low), language.number(within.high)];
    name = language.say("heldWithin", { name, low, high });
  }
  const sign = centre.startsWith("-") ? "+" : "−";
  const exponent = power === 2 ? "²" : element("sup", {}, language.number(power));
  return [
    "(",
    name,
    ` ${sign} ${language.number(centre.replace("-", ""))})`,
    power > 1 && exponent,
  ];
}

function categoryInWords(language: Language, metric: string, all: (string | null)[]): Content {
  const subject = language.name("metrics", metric);
  if (all.length === 0) return language.say("noCategory", { subject });
  const names = all
    .slice(0, MOST_CATEGORIES)
    .map((name) =>
      name === null ? language.say("unlisted") : element("q", {}, language.category(metric, name)),
    );
  const count = all.length - names.length;
  if (count > 0) names.push(language.say("moreCategories", { count }));
  return language.say("category", { subject, categories: language.list(names, "disjunction") });
}
