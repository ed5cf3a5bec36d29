/** Opting out of a metric, and setting a tighter limit. */

import type { Limit, Status } from "../types.js";
import { type Content, element, textOf, type View } from "./dom.js";
import { DAY, type Language } from "./language.js";
import { type Context, noteAt, section } from "./parts.js";

const MOST_ANSWERS = 1_000_000;
const WINDOWS = [DAY, 7 * DAY, 30 * DAY, 365 * DAY, null];

export function choices(context: Context): View {
  const title = context.language.say("choicesTitle");
  return section(context, "choices", title, topics(context), limitForm(context));
}

/** Say whether two limits differ at most in their amount, so that one replaces the other. */
export function isSameRule(one: Limit, other: Limit): boolean {
  return one.metric === other.metric && one.window === other.window && one.meter === other.meter;
}

/** Say whether one of the platform's budgets already holds the device to this limit. */
export function isIdle(limit: Limit, status: Status): boolean {
  return status.budgets.some(
    ({ scope, meter, window, limit: most }) =>
      (scope.kind === "client" || (scope.kind === "metric" && scope.name === limit.metric)) &&
      meter === limit.meter &&
      most <= limit.limit &&
      (window ?? Infinity) >= (limit.window ?? Infinity),
  );
}

export function invalidLimit(language: Language): Content {
  return language.say("limitInvalid", { most: MOST_ANSWERS });
}

function topics(context: Context): View {
  const { status, language, actions } = context;
  const boxes = status.metrics.map((metric) => {
    const box = element("input", {
      attributes: { type: "checkbox" },
      checked: !status.optedOut.includes(metric),
      onclick: (event) => {
        actions.setAnswering(metric, (event.target as HTMLInputElement).checked);
      },
    });
    return element("label", { key: metric }, box, language.name("metrics", metric));
  });
  return element(
    "fieldset",
    {},
    element("legend", {}, language.say("topics")),
    element("div", { class: "topics" }, boxes),
    noteAt(context, "topics"),
  );
}

function limitForm(context: Context): View {
  const { status, language, memory, actions } = context;
  const count = element("input", {
    attributes: {
      id: "count",
      name: "count",
      type: "number",
      inputmode: "numeric",
      min: 0,
      max: MOST_ANSWERS,
      "aria-invalid": String(memory.isLimitInvalid),
      "aria-describedby": "limit-note",
    },
  });
  const metrics = [
    option("", language.say("scopeAll")),
    status.metrics.map((metric) => option(metric, language.name("metrics", metric))),
  ];
  const windows = WINDOWS.map((window) => option(String(window ?? ""), language.window(window)));
  const fields = element(
    "div",
    { class: "fields" },
    field("count", language.say("limitCount"), count),
    field("metric", language.say("limitTopic"), select("metric", metrics)),
    field("window", language.say("limitWindow"), select("window", windows)),
    element("button", { attributes: { type: "submit" } }, language.say("limitAdd")),
  );
  const onsubmit = (event: Event) => {
    event.preventDefault();
    actions.addLimit(limitIn(new FormData(event.target as HTMLFormElement)));
  };
  const outcome = memory.isLimitInvalid
    ? element("p", { class: "note failure" }, invalidLimit(language))
    : noteAt(context, "limit");
  // The browser's own complaints would be in its language, and not in the meter's.
  return element(
    "form",
    { attributes: { novalidate: "" }, onsubmit },
    element(
      "fieldset",
      {},
      element("legend", {}, language.say("limitLegend")),
      fields,
      element("div", { attributes: { id: "limit-note" } }, outcome),
    ),
  );
}

function limitIn(form: FormData): Limit | null {
  const [count, metric, window] = ["count", "metric", "window"].map(
    (name) => form.get(name) as string,
  );
  const most = count ? Number(count) : NaN;
  if (!Number.isInteger(most) || most < 0 || most > MOST_ANSWERS) return null;
  const limit: Limit = {
    meter: "private_bits",
    limit: Math.abs(most), // "-0" is a number too.
    window: window ? Number(window) : null,
  };
  return metric ? { ...limit, metric } : limit;
}

function field(id: string, label: Content, control: View): View {
  return element("div", {}, element("label", { attributes: { for: id } }, label), control);
}

function select(id: string, options: Content): View {
  return element("select", { attributes: { id, name: id } }, options);
}

function option(value: string, label: Content): View {
  return element("option", { key: value, attributes: { value } }, textOf(label));
}
