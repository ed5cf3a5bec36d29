/** A looser policy's changes, to accept or leave. */

import type { Change, ChangeTopic } from "../types.js";
import { type Content, element, textOf } from "./dom.js";
import type { Language } from "./language.js";
import { button, type Context, heading, rateInWords, scopeInWords, technical } from "./parts.js";
import type { WordKey } from "./words.js";

type Plain = Exclude<ChangeTopic["kind"], "budget">;

/** Each topic's words when it is looser, and when it is tighter. */
const WORDS: Record<Plain, [looser: WordKey, tighter: WordKey | null]> = {
  metric: ["changeMetricLooser", "changeMetricTighter"],
  values: ["changeValuesLooser", "changeValuesTighter"],
  absence: ["changeAbsenceLooser", "changeAbsenceTighter"],
  noise: ["changeNoiseLooser", "changeNoiseTighter"],
  min_cohort: ["changeCohortLooser", "changeCohortTighter"],
  min_reports_per_cell: ["changeCellLooser", "changeCellTighter"],
  helper: ["changeHelperLooser", "changeHelperTighter"],
  helper_replaced: ["changeHelperReplacedLooser", null],
  tally_epsilon: ["changeTallyLooser", "changeTallyTighter"],
  purposes: ["changePurposesLooser", "changePurposesTighter"],
  purpose: ["changePurposeLooser", "changePurposeTighter"],
  purpose_metrics: ["changePurposeMetricsLooser", "changePurposeMetricsTighter"],
  tier: ["changeTierLooser", "changeTierTighter"],
  tier_metrics: ["changeTierMetricsLooser", "changeTierMetricsTighter"],
  tier_noise: ["changeTierNoiseLooser", "changeTierNoiseTighter"],
  leaving: ["changeLeavingLooser", null],
  other: ["changeOther", null],
};

export function proposal(context: Context): Content {
  const { status, language, headingLevel, memory, actions } = context;
  if (status.proposal === null) return null;
  const { code, changes } = status.proposal;
  const open = [
    element("p", {}, language.say("proposal")),
    group(context, "proposalLooser", changes, "looser"),
    group(context, "proposalTighter", changes, "tighter"),
    technical(
      language,
      changes.map(({ message }) => message),
    ),
    element(
      "div",
      { class: "buttons" },
      button("leave", language.say("leave"), () => {
        actions.leave(code);
      }),
      button("accept", language.say("accept"), () => {
        actions.accept(code);
      }),
    ),
  ];
  const folded = [
    element("p", {}, language.say("left")),
    button("review", language.say("review"), () => {
      actions.leave(null);
    }),
  ];
  // Keyed by its code: a button that had the focus must never come to accept something else.
  return element(
    "section",
    { key: `proposal ${code}`, class: "notice proposal", attributes: { part: "proposal" } },
    heading(headingLevel + 1, "heading", language.say("proposalTitle")),
    memory.leftProposal === code ? folded : open,
  );
}

function group(context: Context, title: WordKey, all: Change[], effect: Change["effect"]): Content {
  const { language, headingLevel } = context;
  const sentences = all
    .filter((change) => change.effect === effect)
    .map((change) => changeInWords(language, change));
  // A new range and a new resolution come to the same sentence.
  const distinct = new Map(sentences.map((sentence) => [textOf(sentence), sentence]));
  distinct.delete("");
  if (distinct.size === 0) return null;
  const items = [...distinct.values()].map((sentence) => element("li", {}, sentence));
  return [
    element(`h${headingLevel + 2}`, { class: "subheading" }, language.say(title)),
    element("ul", {}, items),
  ];
}

function changeInWords(language: Language, { effect, topic }: Change): Content {
  if (topic.kind === "budget") return budgetInWords(language, topic);
  const [looser, tighter] = WORDS[topic.kind];
  const key = effect === "looser" ? looser : tighter;
  const values: Record<string, Content | number> = {};
  if ("metric" in topic) values.name = language.name("metrics", topic.metric);
  if ("purpose" in topic) values.name = language.name("purposes", topic.purpose);
  if ("tier" in topic) values.name = language.name("tiers", topic.tier);
  if ("metrics" in topic) values.metrics = language.names("metrics", topic.metrics);
  if ("was" in topic) Object.assign(values, { was: topic.was, now: topic.now });
  if (topic.kind === "metric" && topic.limits.length > 0) {
    const rates = language.list(topic.limits.map((rate) => rateInWords(language, rate)));
    return [language.say(looser, values), " ", language.say("changeMetricLimits", { rates })];
  }
  return key && language.say(key, values);
}

function budgetInWords(language: Language, topic: ChangeTopic & { kind: "budget" }): Content {
  let scope = scopeInWords(language, topic.scope);
  if (topic.tier !== null) {
    scope = language.say("changeInTier", { scope, tier: language.name("tiers", topic.tier) });
  }
  const was = topic.was && rateInWords(language, topic.was);
  const now = topic.now && rateInWords(language, topic.now);
  if (was && now) return language.say("changeBudget", { scope, was, now });
  return language.say(was ? "changeBudgetRemoved" : "changeBudgetAdded", { scope, was, now });
}
