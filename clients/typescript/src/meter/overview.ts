/** Whether the device takes part, what has gone wrong, and who can read an answer. */

import type { Status } from "../types.js";
import { type Content, element, type View } from "./dom.js";
import type { Language } from "./language.js";
import { button, type Context, heading, hint, section, technical } from "./parts.js";

export function pauseSwitch({ status, language, actions }: Context): View {
  const state = stateOf(status);
  const toggle = button("pause", language.say(status.paused ? "resume" : "pause"), () => {
    actions.setPaused(!status.paused);
  });
  return element(
    "div",
    { key: "state", class: "state" },
    element("p", { class: state }, language.say(state)),
    state !== "stopped" && toggle,
  );
}

function stateOf(status: Status): "stopped" | "paused" | "active" {
  if (status.replaced !== null || status.revoked !== null) return "stopped";
  return status.paused ? "paused" : "active";
}

export function alarm({ status, language, headingLevel }: Context): Content {
  if (status.alarm === null) return status.lastAlarm && pastAlarm(language, status.lastAlarm);
  return element(
    "section",
    { key: "alarm", class: "notice alarm", attributes: { part: "alarm" } },
    heading(headingLevel + 1, "heading", language.say("alarmTitle")),
    element("p", {}, language.say("alarm")),
    technical(language, [status.alarm]),
  );
}

function pastAlarm(language: Language, { time, message }: NonNullable<Status["lastAlarm"]>): View {
  return element(
    "div",
    { key: "pastAlarm", class: "notice" },
    element("p", {}, language.say("pastAlarm", { time: language.time(time) })),
    technical(language, [message]),
  );
}

export function shutOut({ status: { replaced, revoked }, language }: Context): Content {
  if (revoked !== null) {
    const words = language.say("revoked", { time: language.time(revoked) });
    return element("p", { key: "revoked", class: "notice" }, words);
  }
  if (replaced === null) return null;
  const words = language.say("replaced", { time: language.time(replaced) });
  return element("p", { key: "replaced", class: "notice" }, words);
}

export function protection(context: Context): View {
  const { status, language } = context;
  const { tiers, tookOver } = status;
  const budgets = [...status.budgets, ...status.ownerBudgets];
  const mentionsBlurring =
    status.disclosures.length > 0 ||
    status.proposal !== null ||
    budgets.some(({ meter }) => meter !== "private_bits");
  const sentences = [
    readers(language, status.helpers.length),
    tiers.length > 0 &&
      language.say("tiers", { count: tiers.length, names: language.names("tiers", tiers) }),
    mentionsBlurring && language.say("aboutBlurring"),
    tookOver !== null && language.say("tookOver", { time: language.time(tookOver) }),
  ];
  const body = sentences.map((sentence) => sentence && hint(sentence));
  return section(context, "protection", language.say("protectionTitle"), body);
}

function readers(language: Language, helpers: number): Content {
  if (helpers === 0) return language.say("noHelper");
  return language.say(helpers === 1 ? "helper" : "helpersDisagree");
}
