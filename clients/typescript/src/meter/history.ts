/** What was asked and when, newest first and a page at a time. */

import type { Disclosure } from "../types.js";
import { type Content, element, type View } from "./dom.js";
import type { Language } from "./language.js";
import { button, type Context, hint, plainList, section } from "./parts.js";
import { questionInWords } from "./questions.js";

const FIRST_PAGE = 3;
const LATER_PAGES = 50;
const MOST_PARTS = 32; // A question about a vector can have thousands.

export function history(context: Context): View {
  const { status, language, memory, actions } = context;
  const title = language.say("historyTitle");
  const newestFirst = status.disclosures.toReversed();
  if (newestFirst.length === 0) {
    return section(context, "history", title, hint(language.say("historyEmpty")));
  }
  const oldest = newestFirst.findIndex(({ index }) => index === memory.oldestShown);
  const shown = newestFirst.slice(0, Math.max(oldest + 1, FIRST_PAGE));
  const next = newestFirst.slice(shown.length, shown.length + LATER_PAGES);
  const [first, last] = [next.at(0), next.at(-1)];
  const more =
    first && last
      ? button("more", language.say("showMore", { count: next.length }), () => {
          actions.showFrom(last.index, first.index);
        })
      : null;
  const count = hint(language.say("historyCount", { count: status.spent.privateBits }));
  const entries = shown.map((disclosure) => entry(language, disclosure));
  return section(context, "history", title, count, plainList("history", entries), more);
}

function entry(language: Language, disclosure: Disclosure): View {
  const { metrics, purpose, keep } = disclosure.cost;
  const facts = [
    language.time(disclosure.time),
    purpose !== null && language.say("askedFor", { name: language.name("purposes", purpose) }),
    metrics.length > 1 &&
      language.say("countsFor", { metrics: language.names("metrics", metrics) }),
    language.say(keep < 1 ? "blurred" : "exact", { percent: language.percent(1 - keep) }),
    language.say(disclosure.isSplit ? "split" : "whole"),
  ];
  const id = `answer-${disclosure.index}`;
  return element(
    "li",
    { key: id, attributes: { id, tabindex: -1, "data-index": disclosure.index } },
    question(language, disclosure),
    element(
      "p",
      { class: "hint facts" },
      facts.map((fact) => fact && [element("span", {}, fact), " "]),
    ),
  );
}

function question(language: Language, { asked, draws, cost }: Disclosure): Content {
  const metrics = language.names("metrics", cost.metrics);
  const parts = asked.slice(0, MOST_PARTS).map((part) => questionInWords(language, part));
  if (parts.length <= 1) return element("p", {}, parts[0] ?? language.say("unworded", { metrics }));
  if (asked.length > parts.length) {
    parts.push(language.say("morePartsUnlisted", { count: asked.length - parts.length }));
  }
  const summary =
    draws > 0
      ? language.say("drawn", { count: draws, total: asked.length, metrics })
      : language.say("several", { count: asked.length, metrics });
  const items = parts.map((part) => element("li", {}, part));
  return element("details", {}, element("summary", {}, summary), element("ul", {}, items));
}
