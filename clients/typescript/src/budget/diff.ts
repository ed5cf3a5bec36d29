/** What a change of policy means. A device decides by it, so doubt counts as looser. */

import {
  limitOf,
  type Metric,
  type Policy,
  type Rule,
  ruleName,
  rulePlace,
  rulesOf,
  scopeName,
  type Tier,
  tierRules,
} from "../format/policy.js";
import { Ratio } from "../format/ratio.js";
import { canonical, same } from "../format/schema.js";
import { sameList, sortedSet } from "../format/text.js";
import { formatAmount, formatWindow } from "../format/units.js";
import type { Change, ChangeTopic } from "../types.js";
import { coarsens, gridOf, linesUp, nearestPoint, numberAt, standInOf } from "./grids.js";
import { Limits } from "./implication.js";

type Changes = Iterable<Change>;

const OTHER: ChangeTopic = { kind: "other" };

function change(effect: Change["effect"]) {
  return (message: string, topic: ChangeTopic = OTHER): Change => ({ effect, message, topic });
}

const [looser, tighter, neither] = [change("looser"), change("tighter"), change("neither")];
const looserIf = (isLooser: boolean, message: string, topic?: ChangeTopic) =>
  (isLooser ? looser : tighter)(message, topic);

/** Give a topic to those of the changes that have none. */
function about(topic: ChangeTopic, changes: Changes): Change[] {
  return [...changes].map((each) => (each.topic === OTHER ? { ...each, topic } : each));
}

/** Return every change of meaning from `old` to `next`. Order and spelling are not changes. */
export function diffPolicies(old: Policy, next: Policy): Change[] {
  if (same(old, next)) return [];
  const [before, after] = [new Limits(old), new Limits(next)];
  return [
    ...repeatedNames(old, "old"),
    ...repeatedNames(next, "new"),
    ...settings(old, next),
    ...aggregation(old, next),
    ...metrics(before, after),
    ...purposes(old, next),
    ...budgets(before, after),
    ...tiers(before, after),
  ];
}

/** Say whether `next` may allow anything that `old` did not. */
export function loosens(old: Policy, next: Policy): boolean {
  return diffPolicies(old, next).some(({ effect }) => effect === "looser");
}

/** No file can say this, but a log entry from a dishonest server can. */
function* repeatedNames(policy: Policy, which: string): Changes {
  for (const parts of [policy.metrics, policy.purposes ?? [], policy.tiers ?? []]) {
    const counts = new Map<string, number>();
    for (const { name } of parts) counts.set(name, (counts.get(name) ?? 0) + 1);
    for (const [name, count] of counts) {
      if (count > 1) yield looser(`the ${which} policy defines ${name} more than once`);
    }
  }
}

function* settings(old: Policy, next: Policy): Changes {
  if (next.version > old.version) {
    yield neither(
      `the version goes from ${old.version} to ${next.version}; upgrade auditors and devices first`,
    );
  } else if (next.version < old.version) {
    yield looser(`the version goes back to ${next.version}, which no ledger accepts`);
  }
  if (old.name !== next.name) yield neither(`the name changes from ${old.name} to ${next.name}`);
  for (const key of ["min_cohort", "min_reports_per_cell"] as const) {
    const [was, now] = [old[key], next[key]];
    if (was !== now)
      yield looserIf(now < was, `${key} goes from ${was} to ${now}`, { kind: key, was, now });
  }
}

function* aggregation(old: Policy, next: Policy): Changes {
  if (old.helper === undefined) {
    if (next.helper)
      yield tighter(`the helper ${next.helper} now holds half of each answer`, { kind: "helper" });
  } else if (next.helper === undefined) {
    yield looser("the helper is removed, so one server can read each answer", { kind: "helper" });
  } else if (old.helper !== next.helper) {
    yield looser(`the helper changes from ${old.helper} to ${next.helper}`, {
      kind: "helper_replaced",
    });
  }
  yield* about(
    { kind: "tally_epsilon" },
    cap("tally_epsilon", old.tally_epsilon, next.tally_epsilon),
  );
}

/** Compare two upper limits on epsilon, either of which may be absent. */
function* cap(key: string, was: number | undefined, now: number | undefined): Changes {
  if (was === now) return;
  if (was === undefined) yield tighter(`${key} (${formatAmount(now)}) is added`);
  else if (now === undefined) yield looser(`${key} (${formatAmount(was)}) is removed`);
  else yield looserIf(now > was, `${key} goes from ${formatAmount(was)} to ${formatAmount(now)}`);
}

/** Each name in either list, with what it was and what it is. */
function byName<T extends { name: string }>(olds: T[] = [], news: T[] = []) {
  const index = (parts: T[]) => new Map(parts.map((part) => [part.name, part]));
  const [before, after] = [index(olds), index(news)];
  const names = sortedSet([...before.keys(), ...after.keys()]);
  return names.map((name) => ({ name, old: before.get(name), next: after.get(name) }));
}

function* metrics(before: Limits, after: Limits): Changes {
  for (const { name, old, next } of byName(before.policy.metrics, after.policy.metrics)) {
    if (!old) {
      const limits = rulesOf(after.policy)
        .filter(({ scope }) => scope.kind === "metric" && scope.name === name)
        .map(limitOf);
      yield looser(`the metric ${name} is new`, { kind: "metric", metric: name, limits });
    } else if (!next) {
      yield tighter(`the metric ${name} is removed`, { kind: "metric", metric: name, limits: [] });
    } else {
      const changes = about({ kind: "values", metric: name }, values(old, next));
      if (old.max_epsilon !== next.max_epsilon) {
        changes.push(noise(old, next, before.epsilonABit(name), after.epsilonABit(name)));
      }
      yield* changes.map((each) => ({ ...each, message: `metrics.${name}: ${each.message}` }));
    }
  }
}

function* values(old: Metric, next: Metric): Changes {
  const parts = ["min", "max", "categories", "length"] as const;
  if (parts.some((part) => (old[part] === undefined) !== (next[part] === undefined))) {
    yield looser("it becomes another kind of value, which counts as a new metric");
  } else if (old.categories) {
    yield* categories(old, next);
  } else if (!same(old, next)) {
    yield* numbers(old, next);
  }
}

function* numbers(old: Metric, next: Metric): Changes {
  const [before, after] = [gridOf(old), gridOf(next)];
  const [oldStandIn, newStandIn] = [standInOf(old), standInOf(next)];
  if (!before || !after || !oldStandIn || !newStandIn) {
    yield looser("its range, resolution or stand-in is not a valid one");
    return;
  }
  const isCoarser = coarsens(after, before);
  for (const key of ["min", "max", "resolution"] as const) {
    const [was = "1", now = "1"] = [old[key], next[key]];
    const direction = Ratio.parse(now).compare(Ratio.parse(was));
    if (direction === 0) continue;
    const widens = key === "max" ? direction > 0 : direction < 0;
    const message = `${key} goes from ${was} to ${now}`;
    if (isCoarser && after.steps === before.steps) {
      yield neither(`${message}, which leaves the steps as they were`);
    } else if (!isCoarser && widens) {
      yield looser(message);
    } else if (key !== "max" && !linesUp(after, before)) {
      yield looser(`${message}, which parts values that rounded to one step`);
    } else {
      yield tighter(message);
    }
  }
  if (old.length && next.length && old.length !== next.length) {
    yield looserIf(next.length > old.length, `length goes from ${old.length} to ${next.length}`);
  }
  // A grid that is looser has been reported, whatever it does to a stand-in that stays.
  const goesUnremarked = !isCoarser && old.missing === next.missing;
  const lookedLike = numberAt(before, nearestPoint(before, oldStandIn));
  const keepsStandIn = nearestPoint(after, lookedLike) === nearestPoint(after, newStandIn);
  yield* missing(old, next, goesUnremarked || keepsStandIn);
}

function* categories(old: Metric, next: Metric): Changes {
  const [olds = [], news = []] = [old.categories, next.categories];
  if (!sameList(olds, news)) {
    const changes = [...gainsAndLosses(olds, news, "categories gain", "categories lose")];
    yield* changes.length > 0 ? changes : [neither("the categories are in another order")];
  }
  if ([olds, news].every((names) => names.length > 0 && new Set(names).size === names.length)) {
    const [was, now] = [standIn(old), standIn(next)];
    yield* missing(old, next, was === now || !(news.includes(was) || news.includes(now)));
  } else if (!same(old, next)) {
    // A repeated name could give missing values a code of their own.
    yield looser("its categories are not a list of different names");
  }
}

function* gainsAndLosses(
  olds: string[],
  news: string[],
  gain: string,
  loss: string,
  topicOf: (names: string[]) => ChangeTopic = () => OTHER,
): Changes {
  const without = (names: string[], others: Set<string>) =>
    sortedSet(names.filter((name) => !others.has(name)));
  const [added, removed] = [without(news, new Set(olds)), without(olds, new Set(news))];
  if (added.length > 0) yield looser(`${gain} ${added.join(", ")}`, topicOf(added));
  if (removed.length > 0) yield tighter(`${loss} ${removed.join(", ")}`, topicOf(removed));
}

/** A stand-in hides a missing or unreadable value among real ones. Moving it parts them. */
function* missing(old: Metric, next: Metric, keepsStandIn: boolean): Changes {
  const message = `the stand-in for a missing value goes from ${standIn(old)} to ${standIn(next)}`;
  const absence = { kind: "absence", metric: next.name } as const;
  if (next.skip_missing && !old.skip_missing) {
    yield looser("missing becomes skip, which makes absence public", absence);
  } else if (!keepsStandIn) {
    yield looser(`${message}, which parts it from the values that it looked like`);
  } else if (old.skip_missing && !next.skip_missing) {
    yield tighter("missing is no longer skip, so absence stays private", absence);
  } else if (old.missing !== next.missing) {
    yield neither(message);
  }
}

function standIn(metric: Metric): string {
  return metric.missing ?? metric.categories?.[0] ?? metric.min ?? "";
}

function noise(old: Metric, next: Metric, capBefore: number, capAfter: number): Change {
  const [was, now] = [old.max_epsilon, next.max_epsilon];
  const message = `max_epsilon goes from ${formatAmount(was)} to ${formatAmount(now)}`;
  const topic = { kind: "noise", metric: next.name } as const;
  if (was && capAfter > was) return looser(message, topic);
  if (now && capBefore > now) return tighter(message, topic);
  return neither(`${message}, but an epsilon budget holds each bit as low`, topic);
}

function* purposes(before: Policy, after: Policy): Changes {
  if (same(before.purposes, after.purposes)) return;
  if (!before.purposes) {
    const names = (after.purposes ?? []).map(({ name }) => name).join(", ");
    yield tighter(`every query must now name a purpose (${names})`, { kind: "purposes" });
    return;
  }
  if (!after.purposes?.length) {
    yield looser("purposes are removed, so any query may ask about any metric", {
      kind: "purposes",
    });
    return;
  }
  for (const { name, old, next } of byName(before.purposes, after.purposes)) {
    if (!old) {
      yield looser(`the purpose ${name} is new`, { kind: "purpose", purpose: name });
    } else if (!next) {
      yield tighter(`the purpose ${name} is removed`, { kind: "purpose", purpose: name });
    } else {
      const may = `purposes.${name}: it may`;
      const [gain, loss] = [`${may} now ask about`, `${may} no longer ask about`];
      yield* gainsAndLosses(old.metrics, next.metrics, gain, loss, (metrics) => ({
        kind: "purpose_metrics",
        purpose: name,
        metrics,
      }));
    }
  }
}

function* tiers(before: Limits, after: Limits): Changes {
  for (const { name, old, next } of byName(before.policy.tiers, after.policy.tiers)) {
    if (!old) {
      yield tighter(`the tier ${name} is new`, { kind: "tier", tier: name });
    } else if (!next) {
      yield looser(`the tier ${name} is removed, so its members lose its limits`, {
        kind: "tier",
        tier: name,
      });
    } else {
      yield* about({ kind: "tier_metrics", tier: name }, tierMetrics(old, next));
      yield* about(
        { kind: "tier_noise", tier: name },
        cap(`tiers.${name}.max_epsilon`, old.max_epsilon, next.max_epsilon),
      );
      yield* rules(tierRules(old), tierRules(next), before, after);
    }
  }
}

function* tierMetrics(old: Tier, next: Tier): Changes {
  const may = `tiers.${old.name}: its members may`;
  if (old.metrics && next.metrics) {
    const [gain, loss] = [`${may} now be asked about`, `${may} no longer be asked about`];
    yield* gainsAndLosses(old.metrics, next.metrics, gain, loss);
  } else if (old.metrics) {
    yield looser(`${may} now be asked about any metric`);
  } else if (next.metrics) {
    yield tighter(`${may} now be asked only about ${next.metrics.join(", ")}`);
  }
}

function budgets(before: Limits, after: Limits): Changes {
  // A metric or purpose that comes or goes is one change, already reported, budgets and all.
  const isCompared = ({ scope }: Rule) =>
    after.has(scope) &&
    (before.has(scope) || (scope.kind === "purpose" && !before.policy.purposes));
  const compared = ({ policy }: Limits) => rulesOf(policy).filter(isCompared);
  return rules(compared(before), compared(after), before, after);
}

function* rules(olds: Rule[], news: Rule[], before: Limits, after: Limits): Changes {
  for (const [was, now, message] of paired(onlyIn(olds, news), onlyIn(news, olds))) {
    const [stillHeldBy, alreadyHeldBy] = [was && after.implying(was), now && before.implying(now)];
    const topic = budgetTopic(was, now);
    if (was && !stillHeldBy) {
      yield looser(message, topic);
    } else if (now && !alreadyHeldBy) {
      yield tighter(message, topic);
    } else {
      const others = [stillHeldBy, alreadyHeldBy];
      const holder = others.find((rule) => rule && !same(rule, rule === stillHeldBy ? now : was));
      yield neither(holder ? `${message}, but ${ruleName(holder)} is as strict` : message, topic);
    }
  }
}

function budgetTopic(was: Rule | undefined, now: Rule | undefined): ChangeTopic {
  const rule = was ?? now;
  if (!rule) return OTHER;
  const limits = { was: was ? limitOf(was) : null, now: now ? limitOf(now) : null };
  return { kind: "budget", scope: { ...rule.scope }, tier: rule.tier, ...limits };
}

function onlyIn(own: Rule[], others: Rule[]): Rule[] {
  const distinct = new Map(own.map((rule) => [canonical(rule), rule]));
  for (const rule of others) distinct.delete(canonical(rule));
  return [...distinct.values()];
}

/** Match each rule that went with the one that took its place. This affects only wording. */
function* paired(
  gone: Rule[],
  come: Rule[],
): Iterable<[Rule | undefined, Rule | undefined, string]> {
  const unmatched = new Set(come);
  const successors = new Map<Rule, Rule>();
  for (const keyOf of [ruleName, (rule: Rule) => `${scopeName(rule.scope)}.${rule.meter}`]) {
    const free = new Map([...unmatched].map((rule) => [keyOf(rule), rule]));
    for (const was of gone) {
      const now = free.get(keyOf(was));
      if (now && !successors.has(was)) {
        successors.set(was, now);
        free.delete(keyOf(was));
        unmatched.delete(now);
      }
    }
  }
  for (const was of gone) {
    const now = successors.get(was);
    yield [was, now, now ? replaced(was, now) : `${withLimit(was)} is removed`];
  }
  for (const now of unmatched) yield [undefined, now, `${withLimit(now)} is added`];
}

function replaced(was: Rule, now: Rule): string {
  if (was.window === now.window) {
    return `${ruleName(was)} goes from ${formatAmount(was.limit)} to ${formatAmount(now.limit)}`;
  }
  return `${rulePlace(was)}: ${was.meter} goes from ${rate(was)} to ${rate(now)}`;
}

function withLimit(rule: Rule): string {
  return `${ruleName(rule)} (limit ${formatAmount(rule.limit)})`;
}

function rate({ limit, window }: Rule): string {
  return `${formatAmount(limit)} ${window === null ? "ever" : `in ${formatWindow(window)}`}`;
}
