/** What is left of each budget, and when it frees. */

import type { Budget } from "../types.js";
import { isSameRule } from "./choices.js";
import { type Content, element, textOf, type View } from "./dom.js";
import type { Language } from "./language.js";
import {
  type Context,
  hint,
  noteAt,
  plainList,
  rateInWords,
  scopeInWords,
  section,
} from "./parts.js";

const MOST_SEGMENTS = 20; // Beyond this, a bar's segments are too thin to count.
const SCOPE_ORDER = ["client", "metric", "purpose"];

export function budgets(context: Context): View {
  const { status, language } = context;
  const inOrder = status.budgets.toSorted(
    (one, other) => SCOPE_ORDER.indexOf(one.scope.kind) - SCOPE_ORDER.indexOf(other.scope.kind),
  );
  const rows = [
    ...status.ownerBudgets.map((budget) => row(context, budget, true)),
    ...inOrder.map((budget) => row(context, budget, false)),
  ];
  const list = plainList("budgets", rows);
  return section(
    context,
    "budgets",
    language.say("budgetsTitle"),
    noteAt(context, "budgets"),
    list,
  );
}

function row(context: Context, budget: Budget, isOwners: boolean): View {
  const { status, language } = context;
  const { scope, tier } = budget;
  const tags = [
    isOwners && language.say("ownLimit"),
    tier !== null && language.say("tierLimit", { name: language.name("tiers", tier) }),
    scope.kind === "metric" && status.optedOut.includes(scope.name) && language.say("switchedOff"),
  ];
  const label = element(
    "span",
    {},
    scopeInWords(language, scope),
    " ",
    element("span", { class: "window" }, language.window(budget.window)),
    tags.map((tag) => tag && [" ", element("span", { class: "tag" }, tag)]),
  );
  const remarks = [explanation(language, budget), freeing(language, budget)].filter(Boolean);
  return element(
    "li",
    { key: `${String(isOwners)} ${budget.rule}` },
    element("p", { class: "reading" }, label, " ", element("b", {}, amountLeft(language, budget))),
    bar(budget),
    remarks.length > 0 && hint(remarks.map((remark) => [remark, " "])),
    isOwners && removeButton(context, budget),
  );
}

function amountLeft(language: Language, { meter, left, limit }: Budget): Content {
  if (limit === 0) return language.say("noneAllowed");
  if (meter !== "epsilon")
    return language.say("answersLeft", { left: hundredths(left), count: limit });
  return language.say("allowanceLeft", { percent: language.percent(left / limit) });
}

function hundredths(amount: number): number {
  return Math.floor(Math.round(amount * 1_000_000) / 10_000) / 100;
}

function explanation(language: Language, { meter, limit }: Budget): Content {
  if (meter === "private_bits" || limit === 0) return null;
  return language.say(meter === "epsilon" ? "aboutAllowance" : "aboutFractions");
}

function freeing(language: Language, { frees, window, used, limit }: Budget): Content {
  if (limit === 0) return null;
  // Nothing comes back then until enough answers have stopped counting, which may be later.
  if (used === null || used > limit) return language.say("overLimit");
  if (frees !== null) return language.say("frees", { time: language.time(frees) });
  return window === null && used !== 0 ? language.say("neverFrees") : null;
}

/** It repeats the text beside it, so a screen reader skips it. */
function bar({ meter, left, limit }: Budget): View {
  const attributes = { "aria-hidden": "true" };
  const isCountable = meter === "private_bits" && limit > 0 && limit <= MOST_SEGMENTS;
  const shares = isCountable
    ? Array.from({ length: limit }, (_, place) => Number(place < left))
    : [limit > 0 ? left / limit : 0];
  const segments = shares.map((share) => element("span", { variables: { share } }));
  return element("div", { class: "bar", attributes }, segments);
}

/** A budget of an owner's whole policy is not among the limits, and only the app can remove it. */
function removeButton({ status, language, actions }: Context, budget: Budget): Content {
  const { scope } = budget;
  const shown = { ...budget, metric: scope.kind === "metric" ? scope.name : undefined };
  const limit = status.ownerLimits.find(
    (own) => isSameRule(own, shown) && own.limit === shown.limit,
  );
  if (!limit || scope.kind === "purpose") return null;
  const label = language.say("limitRemoveLabel", {
    scope: scopeInWords(language, scope),
    rate: rateInWords(language, limit),
  });
  const attributes = { type: "button", "aria-label": textOf(label) };
  const onclick = () => {
    actions.removeLimit(limit);
  };
  return element("button", { class: "small", attributes, onclick }, language.say("limitRemove"));
}
